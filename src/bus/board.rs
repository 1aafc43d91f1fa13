//! Where buses post their readings. Posting never waits for a reader.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::broadcast;

use crate::document::Id;
use crate::lock::lock;
use crate::meter::Reading;

/// A reader that falls further behind than this catches up through `latest`.
const BACKLOG: usize = 1024;

#[derive(Clone)]
pub struct Board {
    latest: Arc<Mutex<HashMap<Id, Arc<Reading>>>>,
    problems: Arc<Mutex<HashMap<Id, Vec<String>>>>,
    feed: broadcast::Sender<Arc<Reading>>,
}

impl Board {
    pub fn new() -> Self {
        Self { latest: Arc::default(), problems: Arc::default(), feed: broadcast::Sender::new(BACKLOG) }
    }

    pub fn post(&self, reading: Reading) {
        let reading = Arc::new(reading);
        lock(&self.latest).insert(reading.device.id.clone(), reading.clone());
        // Having no reader is no error.
        let _ = self.feed.send(reading);
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Reading>> {
        self.feed.subscribe()
    }

    /// Each device's newest reading, in no order.
    pub fn latest(&self) -> Vec<Arc<Reading>> {
        lock(&self.latest).values().cloned().collect()
    }

    pub fn latest_of(&self, device: &Id) -> Option<Arc<Reading>> {
        lock(&self.latest).get(device).cloned()
    }

    /// Why a device is offline, or which of its checks fail, in plain words.
    pub fn problems_of(&self, device: &Id) -> Vec<String> {
        lock(&self.problems).get(device).cloned().unwrap_or_default()
    }

    pub(super) fn explain(&self, device: &Id, problems: Vec<String>) {
        if problems.is_empty() {
            lock(&self.problems).remove(device);
        } else {
            lock(&self.problems).insert(device.clone(), problems);
        }
    }

    /// For a device that has left the config, or changed in it.
    pub fn remove(&self, device: &Id) {
        lock(&self.latest).remove(device);
        lock(&self.problems).remove(device);
    }
}

//! Where buses post their readings. Posting never waits for a reader.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use foldhash::{HashMap, HashSet};
use tokio::sync::broadcast;

use crate::document::Id;
use crate::meter::Reading;
use crate::runtime::lock::lock;
use crate::state::DiskProblems;

/// A reader that falls further behind than this catches up through `latest`.
const BACKLOG: usize = 1024;

/// Each device's newest reading and its problems, and a feed of all readings for the uplinks.
#[derive(Clone)]
pub struct LatestReadings {
    latest: Arc<Mutex<HashMap<Id, Arc<Reading>>>>,
    online_count: Arc<AtomicUsize>,
    problems: Arc<Mutex<HashMap<Id, Vec<String>>>>,
    wrong_profiles: Arc<Mutex<HashSet<Id>>>,
    /// Relays that may have been left on: the id that their device had, and what to tell the user.
    abandoned_pulses: Arc<Mutex<Vec<(String, String)>>>,
    disk: DiskProblems,
    feed: broadcast::Sender<Arc<Reading>>,
}

impl LatestReadings {
    pub fn new() -> Self {
        let (latest, online_count, problems, wrong_profiles, abandoned_pulses, disk) = Default::default();
        let feed = broadcast::Sender::new(BACKLOG);
        Self { latest, online_count, problems, wrong_profiles, abandoned_pulses, disk, feed }
    }

    pub fn with_disk(self, disk: DiskProblems) -> Self {
        Self { disk, ..self }
    }

    /// Which state files cannot be saved, in plain words.
    pub fn disk_problems(&self) -> Vec<String> {
        self.disk.list()
    }

    pub fn set_abandoned_pulses(&self, pulses: Vec<(String, String)>) {
        *lock(&self.abandoned_pulses) = pulses;
    }

    /// Which relays may have been left on, in plain words. Their devices may have left the config.
    pub fn abandoned_pulses(&self) -> Vec<String> {
        lock(&self.abandoned_pulses).iter().map(|(_, problem)| problem.clone()).collect()
    }

    /// How many devices answer and yet have a problem, or were left in a pulse.
    pub fn device_problem_count(&self) -> usize {
        let (latest, problems, abandoned) = (lock(&self.latest), lock(&self.problems), lock(&self.abandoned_pulses));
        let online = problems.keys().filter(|device| latest.get(*device).is_some_and(|reading| reading.online));
        online.map(Id::as_str).chain(abandoned.iter().map(|(device, _)| device.as_str())).collect::<HashSet<_>>().len()
    }

    pub fn post(&self, reading: Reading) {
        let reading = Arc::new(reading);
        let earlier = lock(&self.latest).insert(reading.device.id.clone(), reading.clone());
        self.count_online(earlier, reading.online);
        // Having no reader is no error.
        let _ = self.feed.send(reading);
    }

    fn count_online(&self, earlier: Option<Arc<Reading>>, is_online: bool) {
        match (earlier.is_some_and(|earlier| earlier.online), is_online) {
            (false, true) => _ = self.online_count.fetch_add(1, Ordering::Relaxed),
            (true, false) => _ = self.online_count.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }

    /// How many of the newest readings are online, those of rules included.
    pub fn online_count(&self) -> usize {
        self.online_count.load(Ordering::Relaxed)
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

    /// Why a device is offline, which of its checks fail, and which relay cannot be switched, in plain words.
    pub fn problems_of(&self, device: &Id) -> Vec<String> {
        let mut problems = lock(&self.problems).get(device).cloned().unwrap_or_default();
        let abandoned = lock(&self.abandoned_pulses);
        problems.extend(abandoned.iter().filter(|(id, _)| id == device.as_str()).map(|(_, problem)| problem.clone()));
        problems
    }

    /// True if the device answers, but not as the model that its profile describes.
    pub fn has_wrong_profile(&self, device: &Id) -> bool {
        lock(&self.wrong_profiles).contains(device)
    }

    pub(super) fn publish_problems(&self, device: &Id, problems: Vec<String>, has_wrong_profile: bool) {
        if has_wrong_profile {
            lock(&self.wrong_profiles).insert(device.clone());
        } else {
            lock(&self.wrong_profiles).remove(device);
        }
        if problems.is_empty() {
            lock(&self.problems).remove(device);
        } else {
            lock(&self.problems).insert(device.clone(), problems);
        }
    }

    /// For a device that has left the config, or changed in it.
    pub fn remove(&self, device: &Id) {
        self.count_online(lock(&self.latest).remove(device), false);
        lock(&self.wrong_profiles).remove(device);
        lock(&self.problems).remove(device);
    }
}

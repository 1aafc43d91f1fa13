//! Telling tasks to finish.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;
use tokio::sync::futures::OwnedNotified;

#[derive(Clone, Default)]
struct Signal {
    is_requested: Arc<AtomicBool>,
    notify: Arc<Notify>,
}

impl Signal {
    fn subscribe(&self) -> Stop {
        Stop { signal: self.clone(), notified: Box::pin(self.notify.clone().notified_owned()) }
    }
}

/// Dropping it counts as a request to stop.
pub struct Stopper(Signal);

pub struct Stop {
    signal: Signal,
    /// Kept from one wait to the next, because a bus waits for a stop during every exchange.
    notified: Pin<Box<OwnedNotified>>,
}

impl Stopper {
    pub fn new() -> Self {
        Self(Signal::default())
    }

    pub fn subscribe(&self) -> Stop {
        self.0.subscribe()
    }

    pub fn stop(&self) {
        self.0.is_requested.store(true, Ordering::SeqCst);
        self.0.notify.notify_waiters();
    }
}

impl Drop for Stopper {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Stop {
    pub fn is_requested(&self) -> bool {
        self.signal.is_requested.load(Ordering::SeqCst)
    }

    pub async fn requested(&mut self) {
        if !self.is_requested() {
            self.notified.as_mut().await;
        }
    }
}

impl Clone for Stop {
    fn clone(&self) -> Self {
        self.signal.subscribe()
    }
}

//! The rules' `Engine` with its state file, shared by all buses and the task that runs the rules.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use crate::rules::{Clock, Engine, Relay, RuleSettings, StoredRules};
use crate::runtime::clock::{now, unix_millis};
use crate::runtime::lock::lock;
use crate::state::{StateDir, StateError, StateFile};

/// A bus asks for one read at a time, so only very many buses could fill this.
const READ_QUEUE: usize = 32;

/// One bus asks another to read a relay afresh.
pub struct RelayRead {
    /// Boxed, as each bus's queue takes room for 32 requests from the start.
    pub relay: Box<Relay>,
    /// Whether it is on, or why that cannot be told.
    pub reply: oneshot::Sender<Result<bool, String>>,
}

#[derive(Clone)]
pub struct SharedRules(Arc<Shared>);

struct Shared {
    engine: Mutex<Engine>,
    file: StateFile<StoredRules>,
    /// What is owed has changed since anybody last waited for the disk.
    is_unsaved: AtomicBool,
    /// The way to each port's bus.
    readers: Mutex<HashMap<String, mpsc::Sender<RelayRead>>>,
}

impl Default for SharedRules {
    fn default() -> Self {
        Self::new(&[], StateFile::default())
    }
}

impl SharedRules {
    pub fn load(dir: &StateDir, settings: &[RuleSettings]) -> Result<Self, StateError> {
        Ok(Self::new(settings, dir.load("rules")?))
    }

    pub fn new(settings: &[RuleSettings], file: StateFile<StoredRules>) -> Self {
        let mut stored = file.lock().clone();
        if file.is_read_only() {
            // The file may be from long ago, and acting on it would switch relays at every start.
            stored.owed = Default::default();
        }
        let engine = Mutex::new(Engine::new(settings, &stored, Self::clock()));
        let rules =
            Self(Arc::new(Shared { engine, file, is_unsaved: AtomicBool::new(false), readers: Mutex::default() }));
        rules.warn_of_lost_restores();
        rules
    }

    pub fn clock() -> Clock {
        Clock { instant: now(), unix_millis: unix_millis() }
    }

    pub fn engine(&self) -> MutexGuard<'_, Engine> {
        lock(&self.0.engine)
    }

    pub fn file(&self) -> &StateFile<StoredRules> {
        &self.0.file
    }

    /// Step two of a reload. See `Engine::prepare_for`.
    pub fn apply(&self, next: &[RuleSettings]) {
        self.save_soon();
        self.engine().apply(next, now());
        self.warn_of_lost_restores();
    }

    fn warn_of_lost_restores(&self) {
        let owed = self.engine().owed(now());
        for relay in self.0.file.lock().owed.restores_missing_from(&owed) {
            warn!("{} was shed, and no rule will switch it on again; it stays off", relay.name.escape_debug());
        }
        self.save_soon();
    }

    /// Brings the state file up to date with what is owed, without waiting for the disk.
    pub fn save_soon(&self) {
        let owed = {
            let mut engine = self.engine();
            engine.set_clock(Self::clock());
            engine.owed(now())
        };
        let mut stored = self.0.file.lock();
        if stored.owed == owed {
            return;
        }
        // A record that stayed behind on a full disk would switch a load on after the next start.
        match stored.owed.restores_missing_from(&owed).next() {
            Some(_) => self.0.file.save_removal_soon(),
            None => self.0.file.save_soon(),
        }
        (stored.owed, stored.unix_millis) = (owed, unix_millis());
        self.0.is_unsaved.store(true, Ordering::Relaxed);
    }

    /// Waits a moment for what is owed to reach the disk. A disk that fails stops no rule.
    pub async fn save(&self) {
        self.save_soon();
        if self.0.is_unsaved.swap(false, Ordering::Relaxed) && !self.0.file.is_failing() {
            let _ = self.0.file.save().await;
        }
    }

    /// Makes the caller the one who reads the relays on this port.
    pub fn serve_reads(&self, port: &str) -> mpsc::Receiver<RelayRead> {
        let (sender, receiver) = mpsc::channel(READ_QUEUE);
        let mut readers = lock(&self.0.readers);
        readers.retain(|_, reader| !reader.is_closed());
        readers.insert(port.to_owned(), sender);
        receiver
    }

    /// The receiver fails if the relay's bus is not running.
    pub fn request_read(&self, relay: &Relay) -> oneshot::Receiver<Result<bool, String>> {
        let (reply, receiver) = oneshot::channel();
        if let Some(reader) = lock(&self.0.readers).get(&relay.place.port) {
            let _ = reader.try_send(RelayRead { relay: Box::new(relay.clone()), reply });
        }
        receiver
    }
}

/// The rules' consent to one write. While it lives, no relay is switched on that is interlocked with those in the write.
pub struct Permit {
    admitted: Option<(SharedRules, u64)>,
    /// Set this if the write was sent, and its outcome is not known.
    pub is_unconfirmed: bool,
}

impl Permit {
    /// For a write to a meter that has no relay with a rule.
    pub fn unneeded() -> Self {
        Self { admitted: None, is_unconfirmed: false }
    }

    pub fn new(rules: SharedRules, number: u64) -> Self {
        Self { admitted: Some((rules, number)), is_unconfirmed: false }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some((rules, number)) = &self.admitted {
            rules.engine().end_write(*number, self.is_unconfirmed, now());
        }
    }
}

//! A bus's latest exchanges, kept only while somebody keeps asking for them.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use super::failure::Failure;
use super::query::Answer;
use crate::modbus::{Reply, Request};
use crate::runtime::clock::{now, wall};
use crate::runtime::lock::lock;

const KEPT: usize = 200;
const MOST_RECEIVED: usize = 512;
/// Recording stops so long after the last look.
const LEASE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Exchange {
    /// Rises by one with each that is recorded.
    pub number: u64,
    pub time: SystemTime,
    pub unit: u8,
    pub request: Request,
    pub sent: Vec<u8>,
    /// Everything up to the next request, noise included.
    pub received: Vec<u8>,
    /// How long it took, and what was wrong if anything. `None` while it is under way.
    pub end: Option<(Duration, Option<String>)>,
    started: Instant,
}

/// A bus's recent requests and replies, for the page.
#[derive(Clone, Default)]
pub struct Trace(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// All that a bus looks at while nobody watches.
    is_watched: AtomicBool,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    until: Option<Instant>,
    count: u64,
    exchanges: VecDeque<Exchange>,
}

impl Trace {
    /// Starts or prolongs the recording, and gives what there is from this number on.
    pub fn watch(&self, from: u64) -> Vec<Exchange> {
        let mut record = self.lock();
        record.until = Some(now() + LEASE);
        self.0.is_watched.store(true, Ordering::Relaxed);
        record.exchanges.iter().filter(|exchange| exchange.number >= from).cloned().collect()
    }

    pub fn is_watched(&self) -> bool {
        self.0.is_watched.load(Ordering::Relaxed)
    }

    pub fn sent(&self, unit: u8, request: &Request, frame: &[u8]) {
        let Some(mut record) = self.recording() else { return };
        if record.exchanges.len() == KEPT {
            record.exchanges.pop_front();
        }
        record.count += 1;
        let (number, time, request, sent) = (record.count, wall(), request.clone(), frame.to_vec());
        let (received, end, started) = (Vec::new(), None, now());
        record.exchanges.push_back(Exchange { number, time, unit, request, sent, received, end, started });
    }

    pub fn received(&self, bytes: &[u8]) {
        self.amend(|last| last.received.extend(bytes.iter().take(MOST_RECEIVED.saturating_sub(last.received.len()))));
    }

    pub fn ended(&self, result: &Result<Answer, Failure>) {
        self.amend(|last| {
            let trouble = match result {
                Ok(Answer { reply: Reply::Refused(exception), .. }) => Some(exception.to_string()),
                Ok(_) => None,
                // Without the remedy that follows.
                Err(failure) => failure.to_string().split(';').next().map(str::to_owned),
            };
            last.end = Some((now().saturating_duration_since(last.started), trouble));
        });
    }

    fn amend(&self, change: impl FnOnce(&mut Exchange)) {
        if let Some(last) = self.recording().as_mut().and_then(|record| record.exchanges.back_mut()) {
            change(last);
        }
    }

    #[inline]
    fn recording(&self) -> Option<MutexGuard<'_, Record>> {
        let mut record = self.0.is_watched.load(Ordering::Relaxed).then(|| self.lock())?;
        if record.until.is_some_and(|until| now() < until) {
            return Some(record);
        }
        self.0.is_watched.store(false, Ordering::Relaxed);
        record.exchanges = VecDeque::new();
        None
    }

    fn lock(&self) -> MutexGuard<'_, Record> {
        lock(&self.0.record)
    }
}

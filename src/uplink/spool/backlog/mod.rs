//! The spool's bookkeeping. It does no I/O.
//!
//! Every sample is added here, and stays until `Delivery` reports it as delivered. `jobs.rs` has the undelivered ones
//! written to disk, and `replay.rs` offers them for sending again.

mod jobs;
mod replay;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::clock_step::{ClockStep, corrected};
use crate::document::Id;
use crate::runtime::clock::Backoff;
use crate::uplink::sampling::Sample;
use crate::uplink::settings::SpoolSettings;
use crate::uplink::status::SpoolStatus;

/// Deletes are collected for this long, or up to `DELETES_AT_ONCE`. Losing one only sends its sample twice.
const DELETE_DELAY: Duration = Duration::from_secs(3);
const DELETES_AT_ONCE: usize = 2048;
/// A job that takes longer than this is reported as a disk that hangs.
const SLOW_JOB: Duration = Duration::from_secs(10);
const MAX_STEPS: usize = 64;
/// How much is kept in memory while the disk fails or hangs.
const MAX_UNWRITTEN_BYTES: usize = 4 << 20;
const MAX_DELETES: usize = 100_000;
/// More samples are fetched when the replay queue has shrunk to this length.
const LOW_WATER: usize = 128;
/// A sample that was in flight when this many connections broke is skipped until `retry_skipped`.
const MAX_FAILURES: u8 = 3;
const MAX_SUSPECTS: usize = 4096;

/// What became of a sample that `Delivery` had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendOutcome {
    Delivered,
    /// It must be sent later, and this does not count as a failure.
    Unsent,
    /// It was sent but never confirmed, which counts as one failure.
    Interrupted,
    /// It was refused or cannot be sent, and is skipped for now.
    Refused,
}

/// The samples of one uplink that are not delivered yet, in memory and on disk.
pub struct Backlog {
    has_spool: bool,
    /// A reading that is delivered within this time never touches the disk.
    commit_interval: Duration,
    /// Samples from this id on were stamped by this process.
    pub first_id_of_run: u64,
    next_id: u64,
    steps: Vec<ClockStep>,
    /// Samples that are in memory only, each with the time by which it is to be on disk.
    unwritten: BTreeMap<u64, (Arc<Sample>, Instant)>,
    unwritten_bytes: usize,
    /// Samples up to this id may be on disk, and so need a delete once they are delivered.
    stored_through: u64,
    deletes: BTreeSet<u64>,
    delete_at: Option<Instant>,
    /// When to commit everything and wait for the disk. It is set at the start, after a failure and after a step of the
    /// clock, and no other commit happens before it.
    sync_at: Option<Instant>,
    maintenance_at: Option<Instant>,
    job_began: Option<Instant>,
    /// Samples that are live, in `queue` or in flight. A fetch must not queue them a second time.
    in_use: HashSet<u64>,
    /// The next samples to replay.
    queue: VecDeque<Arc<Sample>>,
    /// The replay has looked at every sample up to this one.
    cursor: u64,
    /// Where the cursor goes back to before the next fetch.
    rewind: Option<u64>,
    /// The replay has found nothing after `cursor`.
    is_drained: bool,
    /// How often each sample has failed, by its id.
    failures: HashMap<u64, u8>,
    /// Devices whose live readings the hub refuses, so that their backlog need not be tried.
    refused_devices: HashSet<Id>,
    /// When the skipped samples get another try.
    retry_skipped_at: Option<Instant>,
    retry_delays: Backoff,
    /// A fetch failed, so the replay has gone past what is on disk.
    has_skipped_disk: bool,
    /// What the store last said about the file.
    stored: SpoolStatus,
    repair: Option<(String, Instant)>,
}

impl Backlog {
    /// Without a spool, it only numbers the samples and corrects their times.
    pub fn new(spool: Option<SpoolSettings>, first_id: u64, now: Instant) -> Self {
        Self {
            has_spool: spool.is_some(),
            commit_interval: spool.unwrap_or_default().commit_interval,
            first_id_of_run: first_id,
            next_id: first_id,
            steps: Vec::new(),
            unwritten: BTreeMap::new(),
            unwritten_bytes: 0,
            stored_through: first_id.saturating_sub(1),
            deletes: BTreeSet::new(),
            delete_at: None,
            sync_at: Some(now),
            maintenance_at: None,
            job_began: None,
            in_use: HashSet::default(),
            queue: VecDeque::new(),
            cursor: 0,
            rewind: None,
            is_drained: false,
            failures: HashMap::default(),
            refused_devices: HashSet::default(),
            retry_skipped_at: None,
            retry_delays: Backoff::new(Duration::from_secs(15), Duration::from_secs(6 * 3600)),
            has_skipped_disk: false,
            stored: SpoolStatus::default(),
            repair: None,
        }
    }

    pub fn status(&self, now: Instant) -> Option<SpoolStatus> {
        let backlog = (self.stored.backlog + self.unwritten.len() as u64).saturating_sub(self.deletes.len() as u64);
        let is_hanging = self.job_began.is_some_and(|began| now >= began + SLOW_JOB);
        let hanging = is_hanging.then(|| "the spool's disk does not answer; check it".to_owned());
        let repair = self.repair.as_ref().filter(|(_, until)| now < *until).map(|(repair, _)| repair.clone());
        let problem = hanging.or_else(|| self.stored.problem.clone()).or(repair);
        self.has_spool.then_some(SpoolStatus { backlog, problem, ..self.stored })
    }

    pub fn count_dropped(&mut self, count: u64) {
        self.stored.dropped += count;
    }

    /// The system's clock has jumped, so every sample of this run so far has a time that is off by so much.
    pub fn clock_stepped(&mut self, millis: i64, now: Instant) {
        if self.steps.len() >= MAX_STEPS {
            // The store goes on applying it to what is on disk.
            self.steps.remove(0);
        }
        let step = ClockStep { first: self.first_id_of_run, last: self.next_id(), millis };
        self.steps.push(step);
        self.sync_at.get_or_insert(now);
    }

    /// The sample as it is to be sent.
    pub fn with_true_time(&self, sample: &Arc<Sample>) -> Arc<Sample> {
        corrected(sample, &self.steps).map_or_else(|| sample.clone(), Arc::new)
    }

    pub fn next_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    /// Adds a new sample. It is not replayed before the caller has called `record_outcome` for it.
    pub fn add(&mut self, sample: &Arc<Sample>, now: Instant) {
        if !self.has_spool {
            return;
        }
        self.in_use.insert(sample.id);
        self.unwritten.insert(sample.id, (sample.clone(), now + self.commit_interval));
        self.unwritten_bytes += sample.state.len();
        if self.unwritten_bytes > MAX_UNWRITTEN_BYTES / 2 {
            self.sync_at.get_or_insert(now);
        }
        while self.unwritten_bytes > MAX_UNWRITTEN_BYTES
            && let Some((_, (oldest, _))) = self.unwritten.pop_first()
        {
            self.unwritten_bytes -= oldest.state.len();
            self.stored.dropped += 1;
        }
    }

    pub fn record_outcome(&mut self, sample: &Sample, outcome: SendOutcome, now: Instant) {
        if !self.has_spool {
            return;
        }
        self.in_use.remove(&sample.id);
        match outcome {
            SendOutcome::Delivered => return self.mark_delivered(sample.id, now),
            SendOutcome::Unsent => return self.rewind_to(sample.id.saturating_sub(1)),
            SendOutcome::Interrupted | SendOutcome::Refused => {}
        }
        if self.failures.len() >= MAX_SUSPECTS {
            self.failures.clear();
        }
        let failures = self.failures.entry(sample.id).or_default();
        *failures = if outcome == SendOutcome::Refused { MAX_FAILURES } else { *failures + 1 };
        if *failures < MAX_FAILURES {
            self.rewind_to(sample.id.saturating_sub(1));
        } else if self.retry_skipped_at.is_none() {
            self.retry_skipped_at = Some(now + self.retry_delays.next_delay());
        }
    }

    /// An earlier run has higher ids if this one began with a clock that was behind, and could not read the file.
    fn is_above_this_run(&self, id: u64) -> bool {
        id > self.next_id
    }

    fn mark_delivered(&mut self, id: u64, now: Instant) {
        self.failures.remove(&id);
        self.unwritten_bytes -= self.unwritten.remove(&id).map_or(0, |(sample, _)| sample.state.len());
        // Beyond the limit, a sample is sent once more, which is no loss.
        if (id <= self.stored_through || self.is_above_this_run(id)) && self.deletes.len() < MAX_DELETES {
            self.deletes.insert(id);
            self.delete_at.get_or_insert(now + DELETE_DELAY);
            if self.deletes.len() >= DELETES_AT_ONCE {
                self.delete_at = Some(now);
            }
        }
    }

    /// Readings that are in memory only.
    pub fn unwritten_count(&self) -> usize {
        self.unwritten.len()
    }
}

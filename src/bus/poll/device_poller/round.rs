//! One reading under way: the reads that it still needs, and what has happened to those before.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::bus::poll::read_plan::Groups;
use crate::line::Failure;
use crate::modbus::{Request, Span};

/// If a reading is held up for longer than this, what it had read before is read again.
pub(super) const HOLD_UP_TO_READ_AGAIN: Duration = Duration::from_secs(2);
/// If it cannot go back any more, what was read before a hold-up this long is left out.
pub(super) const HOLD_UP_TO_WITHHOLD: Duration = Duration::from_secs(4);
/// A read counts as refused when it has had no data this often, although the device answers.
const MISSES_TO_BLAME_A_READ: u8 = 2;

/// One request of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Read(Span),
    /// A small read that only shows whether the device is there.
    Probe(Span),
    /// A read that looks for the device's block in its chain.
    Locate(Span),
    /// A piece that the device lacked.
    Retest(Span),
    /// An extra read that confirms another.
    Reread(Span),
}

impl Step {
    pub fn request(self) -> Request {
        let (Self::Read(span) | Self::Probe(span) | Self::Locate(span) | Self::Retest(span) | Self::Reread(span)) =
            self;
        Request::Read(span)
    }
}

#[derive(Debug, Default)]
pub(super) struct Round {
    /// The groups of points that are being read.
    pub groups: Groups,
    pub steps: VecDeque<Step>,
    /// How the last exchange failed.
    pub failure: Option<Failure>,
    pub refusal: Option<RefusedRead>,
    /// The search after a refusal has found registers that the device lacks.
    pub found_missing: bool,
    /// How often it has gone back to confirm what it had read.
    pub second_reads: u8,
    /// The answers to its `Locate` steps, with `None` for a refusal.
    pub chain_reads: Vec<(Span, Option<Vec<u16>>)>,
    /// How often the next step has met silence or a passing exception.
    misses: u8,
    /// The time that its answered reads have taken.
    busy: Duration,
    done: Vec<AnsweredRead>,
}

#[derive(Debug)]
struct AnsweredRead {
    span: Span,
    at: Instant,
    /// What the round's `busy` was then.
    busy: Duration,
}

impl AnsweredRead {
    /// True if the round has since spent over `hold_up` on anything but its own reads.
    fn is_held_up(&self, hold_up: Duration, busy: Duration, now: Instant) -> bool {
        now > self.at + (busy - self.busy + hold_up)
    }
}

/// The first read of a round that was refused.
#[derive(Debug)]
pub(super) struct RefusedRead {
    pub span: Span,
    pub cause: String,
    /// How many cuts the read plan had before the search.
    pub cuts_before: usize,
    /// The same read was answered last time.
    pub was_answered: bool,
}

impl Round {
    pub fn new(groups: Groups, steps: VecDeque<Step>) -> Self {
        Self { groups, done: Vec::with_capacity(steps.len()), steps, ..Self::default() }
    }

    pub fn was_silent(&self) -> bool {
        self.failure == Some(Failure::Silent)
    }

    /// Goes on to the next step, and gives the one that is over.
    pub fn advance(&mut self) -> Option<Step> {
        self.misses = 0;
        self.steps.pop_front()
    }

    /// Counts a miss of the next step. True once the step itself is to blame.
    pub fn miss(&mut self) -> bool {
        self.misses += 1;
        self.misses >= MISSES_TO_BLAME_A_READ
    }

    /// Gives the earlier reads since which the round has been held up.
    pub fn note_read(&mut self, span: Span, took: Duration, now: Instant) -> Vec<Span> {
        self.busy += took;
        let mut old = Vec::new();
        if self.may_be_held_up(HOLD_UP_TO_READ_AGAIN, now) {
            let held_up = self.done.iter().filter(|read| read.is_held_up(HOLD_UP_TO_READ_AGAIN, self.busy, now));
            old.extend(held_up.map(|read| read.span));
        }
        self.done.retain(|earlier| !span.contains(earlier.span));
        self.done.push(AnsweredRead { span, at: now, busy: self.busy });
        old
    }

    /// The reads since which the round has been held up for over `hold_up`. Each is given once.
    pub fn take_old_reads(&mut self, hold_up: Duration, now: Instant) -> Vec<Span> {
        if !self.may_be_held_up(hold_up, now) {
            return Vec::new();
        }
        self.done.extract_if(.., |read| read.is_held_up(hold_up, self.busy, now)).map(|read| read.span).collect()
    }

    /// False for the usual round, which is over sooner than that.
    fn may_be_held_up(&self, hold_up: Duration, now: Instant) -> bool {
        self.done.first().is_some_and(|oldest| now > oldest.at + hold_up)
    }
}

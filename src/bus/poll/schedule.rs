//! Chooses the device to read next: the one with the earliest deadline, one exchange at a time.
//!
//! Deadlines are kept on the schedule's own clock, which stands still while any of them is overdue. On an overloaded
//! bus every interval therefore grows by the same factor, and no backlog builds up.

use std::time::{Duration, Instant};

use super::read_plan::Groups;

/// However long its interval, a reading that is due should be made within this.
const LONGEST_WINDOW: Duration = Duration::from_secs(60);
/// A device that is read as fast as possible lets all others go first, but for no longer than this.
const FLAT_OUT_MARGIN: Duration = Duration::from_secs(10);
/// The extra reading after a write gets this deadline, so only readings that are nearly late go before it.
const HURRIED_WINDOW: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Timer {
    interval: Duration,
    rides_along: bool,
    due: Duration,
}

impl Timer {
    pub fn new(interval: Duration, rides_along: bool) -> Self {
        Self { interval, rides_along, due: Duration::ZERO }
    }
}

#[derive(Debug)]
struct Entry {
    timers: Vec<Timer>,
    /// The device is not being read, only probed at this time.
    probe_at: Option<Instant>,
    /// The deadline of an extra reading of its fastest group.
    hurried: Option<Duration>,
}

impl Entry {
    /// The timers that cause a reading.
    fn leading_timers(&self) -> impl Iterator<Item = &Timer> {
        self.timers.iter().filter(|timer| !timer.rides_along)
    }

    fn fastest_group(&self) -> Groups {
        let fastest =
            self.timers.iter().zip(0..Groups::BITS).min_by_key(|(timer, _)| (timer.rides_along, timer.interval));
        fastest.map_or(0, |(_, bit)| 1 << bit)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Of(usize),
    NobodyUntil(Instant),
}

struct Urgency {
    /// The earliest deadline and the index of each device that is due. The most urgent is the last.
    due: Vec<(Duration, usize)>,
    /// By how much the latest of them has outlasted its interval.
    overdue: Duration,
    /// When another reading becomes due, or one of these overdue.
    changes_at: Duration,
}

/// When each device of a bus is next due for a reading or a probe.
#[derive(Debug)]
pub struct Schedule {
    origin: Instant,
    /// How long the clock has stood still, in all.
    slip: Duration,
    flat_out_window: Duration,
    entries: Vec<Entry>,
    /// The last `Urgency::due`, less the devices that have been read since. So not every turn looks at all of them.
    queue: Vec<(Duration, usize)>,
    /// Until when that order stands, unless an entry changes.
    queue_ends: Instant,
}

impl Schedule {
    pub fn new(devices: Vec<Vec<Timer>>, now: Instant) -> Self {
        let (slip, flat_out_window, entries, queue) = Default::default();
        let mut schedule = Self { origin: now, slip, flat_out_window, entries, queue, queue_ends: now };
        schedule.rearrange(devices.into_iter().map(|timers| (None, timers)), now);
        schedule
    }

    /// A device that comes with the index that it had keeps its deadlines. The others are due now.
    pub fn rearrange(&mut self, devices: impl Iterator<Item = (Option<usize>, Vec<Timer>)>, now: Instant) {
        self.queue.clear();
        let due = self.time(now);
        let mut old: Vec<_> = self.entries.drain(..).map(Some).collect();
        self.entries.extend(devices.map(|(index, timers)| {
            let timers = timers.into_iter().map(|timer| Timer { due, ..timer });
            let fresh = || Entry { timers: timers.collect(), probe_at: None, hurried: None };
            index.and_then(|index| old.get_mut(index)?.take()).unwrap_or_else(fresh)
        }));
        let timers = self.entries.iter().flat_map(Entry::leading_timers);
        let longest = timers.map(|timer| timer.interval.min(LONGEST_WINDOW)).max();
        self.flat_out_window = longest.unwrap_or_default() + FLAT_OUT_MARGIN;
    }

    pub fn slip(&self) -> Duration {
        self.slip
    }

    fn time(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.origin).saturating_sub(self.slip)
    }

    fn entry_to_change(&mut self, index: usize) -> Option<&mut Entry> {
        self.queue.clear();
        self.entries.get_mut(index)
    }

    pub fn next(&mut self, now: Instant) -> Turn {
        if let Some(&(_, index)) = self.queue.last().filter(|_| now < self.queue_ends) {
            return Turn::Of(index);
        }
        let probes = self.entries.iter().enumerate().filter_map(|(index, entry)| Some((entry.probe_at?, index)));
        let probe = probes.min();
        if let Some((_, index)) = probe.filter(|(at, _)| *at <= now) {
            return Turn::Of(index);
        }
        let mut urgency = self.urgency_at(self.time(now));
        if !urgency.overdue.is_zero() {
            self.slip += urgency.overdue;
            urgency = self.urgency_at(self.time(now));
        }
        let next_probe = probe.map_or(now + LONGEST_WINDOW, |(at, _)| at);
        let until = next_probe.min(self.origin + self.slip + urgency.changes_at);
        (self.queue, self.queue_ends) = (urgency.due, until);
        self.queue.last().map_or(Turn::NobodyUntil(until), |(_, index)| Turn::Of(*index))
    }

    fn urgency_at(&self, time: Duration) -> Urgency {
        let (mut due, mut earliest_end) = (Vec::new(), time + LONGEST_WINDOW);
        let mut next_due = earliest_end;
        for (index, entry) in self.entries.iter().enumerate().filter(|(_, entry)| entry.probe_at.is_none()) {
            let mut earliest = entry.hurried;
            for timer in entry.leading_timers() {
                if timer.due > time {
                    next_due = next_due.min(timer.due);
                    continue;
                }
                let deadline = if timer.interval.is_zero() {
                    timer.due + self.flat_out_window
                } else {
                    earliest_end = earliest_end.min(timer.due + timer.interval);
                    timer.due + timer.interval.min(LONGEST_WINDOW)
                };
                earliest = Some(earliest.map_or(deadline, |other| other.min(deadline)));
            }
            due.extend(earliest.map(|deadline| (deadline, index)));
        }
        due.sort_unstable_by(|one, other| other.cmp(one));
        Urgency { due, overdue: time.saturating_sub(earliest_end), changes_at: next_due.min(earliest_end) }
    }

    /// Asks for an extra reading now. The device's usual readings keep their times.
    pub fn hurry(&mut self, index: usize, now: Instant) {
        let deadline = self.time(now) + HURRIED_WINDOW;
        if let Some(entry) = self.entry_to_change(index) {
            entry.hurried.get_or_insert(deadline);
        }
    }

    /// The deadline and the device of each extra reading.
    pub fn hurried(&self) -> impl Iterator<Item = (Duration, usize)> {
        let running = self.entries.iter().enumerate().filter(|(_, entry)| entry.probe_at.is_none());
        running.filter_map(|(index, entry)| Some((entry.hurried?, index)))
    }

    /// When a reading is due next. Probes do not count.
    pub fn next_due(&self, now: Instant) -> Instant {
        let running = self.entries.iter().filter(|entry| entry.probe_at.is_none());
        let timers = running.flat_map(Entry::leading_timers);
        timers.map(|timer| timer.due).min().map_or(now + LONGEST_WINDOW, |due| self.origin + self.slip + due)
    }

    pub fn due_groups(&self, index: usize, now: Instant) -> Groups {
        let Some(entry) = self.entries.get(index) else { return 0 };
        let (timers, time) = (entry.timers.iter().zip(0..Groups::BITS), self.time(now));
        let due: Groups = timers.filter(|(timer, _)| timer.due <= time).map(|(_, bit)| 1 << bit).sum();
        due | entry.hurried.map_or(0, |_| entry.fastest_group())
    }

    pub fn finish(&mut self, index: usize, groups: Groups, now: Instant) {
        let time = self.time(now);
        let Some(entry) = self.entries.get_mut(index) else { return };
        if entry.hurried.is_some() && groups & entry.fastest_group() == entry.fastest_group() {
            entry.hurried = None;
        }
        for (timer, bit) in entry.timers.iter_mut().zip(0..Groups::BITS) {
            if groups >> bit & 1 == 1 && timer.due <= time {
                timer.due = (timer.due + timer.interval).max(time.saturating_sub(timer.interval));
            }
        }
        let was_next = self.queue.pop().is_some_and(|(_, next)| next == index);
        match entry.leading_timers().map(|timer| timer.due).min() {
            // The others keep their order until this device is due again.
            Some(due) if was_next && entry.hurried.is_none() => {
                self.queue_ends = self.queue_ends.min(self.origin + self.slip + due);
            }
            _ => self.queue.clear(),
        }
    }

    pub fn probe_at(&mut self, index: usize, at: Instant) {
        if let Some(entry) = self.entry_to_change(index) {
            entry.probe_at = Some(at);
        }
    }

    /// Ends the probing, if any. Everything is due again, and nothing is overdue.
    pub fn resume(&mut self, index: usize, now: Instant) {
        // This follows every exchange, and the queue must stand if nothing changes.
        if self.entries.get(index).is_none_or(|entry| entry.probe_at.is_none()) {
            return;
        }
        let time = self.time(now);
        if let Some(entry) = self.entry_to_change(index) {
            entry.probe_at = None;
            entry.timers.iter_mut().for_each(|timer| timer.due = time);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kept_queue_gives_the_turns_that_choosing_afresh_gives() {
        let (mut random, mut now) = (fastrand::Rng::with_seed(1), Instant::now());
        let mut readings = 0;
        for _ in 0..200 {
            let mut timers = || {
                let interval = Duration::from_millis(random.choice([0, 50, 1000, 1000, 5000, 90_000]).unwrap());
                vec![Timer::new(interval, false), Timer::new(3 * interval, random.bool())]
            };
            let devices: Vec<_> = (0..5).map(|_| timers()).collect();
            let [mut kept, mut afresh] = [devices.clone(), devices].map(|devices| Schedule::new(devices, now));
            for _ in 0..300 {
                afresh.queue.clear();
                let turn = afresh.next(now);
                assert_eq!((kept.next(now), kept.slip()), (turn, afresh.slip()));
                let (event, other, began) = (random.u8(..20), random.usize(..5), now);
                now = match turn {
                    Turn::Of(_) => now + Duration::from_millis(random.choice([1, 20, 400]).unwrap()),
                    Turn::NobodyUntil(until) => until,
                };
                for schedule in [&mut kept, &mut afresh] {
                    match (event, turn) {
                        (0, _) => schedule.hurry(other, now),
                        (1, _) => schedule.probe_at(other, now + Duration::from_secs(1)),
                        (2, _) => schedule.finish(other, 1, now),
                        (3..15, Turn::Of(index)) => {
                            schedule.resume(index, now);
                            schedule.finish(index, schedule.due_groups(index, began), now);
                            readings += 1;
                        }
                        _ => {}
                    }
                }
            }
        }
        assert!(readings > 20_000, "{readings}");
    }
}

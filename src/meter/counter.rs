//! The counter guard. Home Assistant books a false drop, or a false jump, as real consumption for good,
//! so a counter reading that cannot follow from the last good one waits for later readings to agree with it.

use std::time::{Duration, Instant};

use rust_decimal::Decimal;

use super::value::approximate;

/// Loads vary between two samples of their power.
const MARGIN: f64 = 3.0;
const READINGS_TO_CONFIRM: u32 = 3;
/// Where the readings in doubt do not follow from one another either, but keep rising.
const READINGS_TO_CONFIRM_A_RATE: u32 = 6;
/// Fast polling must not confirm a glitch with itself.
const TIME_TO_CONFIRM: Duration = Duration::from_secs(5);
/// Meters show zero, or all bits set, while they start up.
const TIME_TO_CONFIRM_A_PLACEHOLDER: Duration = Duration::from_secs(15);
/// Meters update their counters about this often, so two reads that are closer can differ as much.
const UPDATE_PERIOD: Duration = Duration::from_secs(1);
/// A rate is the median of at least this many rises, so that no single jump can set it.
const RISES_TO_LEARN_A_RATE: usize = 3;
const RISES_KEPT: usize = 5;
/// A learned rate is forgotten when no rise has needed it for this long.
const RATE_LIFETIME: Duration = Duration::from_secs(3600);
/// How late a clear of ours may show.
const CLEAR_LIFETIME: Duration = Duration::from_secs(300);

/// A counter's last good value, and how long ago it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Baseline {
    pub value: Decimal,
    pub age: Duration,
}

/// One read of a counter, with what is needed to judge it.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub value: Decimal,
    pub at: Instant,
    /// How fast the meter's power says that the counter rises, in its units a second.
    pub rate: f64,
    /// A rise that needs no explaining: counters move in steps.
    pub slack: f64,
    /// The counter never starts again by itself.
    pub is_lifetime: bool,
    pub is_all_ones: bool,
}

impl Sample {
    fn rise_since(&self, earlier: Decimal) -> f64 {
        self.value.checked_sub(earlier).map_or(f64::INFINITY, approximate)
    }

    fn time_since(&self, earlier: &Self) -> Duration {
        self.at.saturating_duration_since(earlier.at)
    }

    /// True if the power in the two samples explains the rise between them in `time`.
    fn follows(&self, before: &Self, time: Duration) -> bool {
        self.follows_at(before.rate.max(self.rate), before, time)
    }

    fn follows_at(&self, rate: f64, before: &Self, time: Duration) -> bool {
        (0.0..=self.slack + MARGIN * rate * time.as_secs_f64()).contains(&self.rise_since(before.value))
    }

    fn is_placeholder(&self) -> bool {
        self.value.is_zero() || self.is_all_ones
    }
}

#[derive(Clone, Copy, Debug)]
struct LastGood {
    sample: Sample,
    /// Time that passed before `sample.at`, while the bridge was not running.
    earlier: Duration,
}

/// Readings in a row that do not follow from the last good one, and do not fall.
#[derive(Clone, Debug)]
struct Doubt {
    first: Sample,
    last: Sample,
    readings: u32,
    /// Each followed from the one before.
    explained: bool,
    /// The latest rises, in units a second, and when the last one was seen.
    rates: Vec<f64>,
    rose_at: Instant,
}

impl Doubt {
    fn new(sample: Sample) -> Self {
        Self { first: sample, last: sample, readings: 1, explained: true, rates: Vec::new(), rose_at: sample.at }
    }

    fn add(&mut self, sample: Sample, explained: bool) {
        let seconds = sample.at.saturating_duration_since(self.rose_at).as_secs_f64();
        if sample.value > self.last.value && seconds > 0.0 {
            self.rates.insert(0, sample.rise_since(self.last.value) / seconds);
            self.rates.truncate(RISES_KEPT);
            self.rose_at = sample.at;
        }
        (self.last, self.readings) = (sample, self.readings.saturating_add(1));
        self.explained &= explained;
    }

    fn median_rate(&self) -> Option<f64> {
        let mut rates = self.rates.clone();
        rates.sort_unstable_by(f64::total_cmp);
        rates.get(rates.len().saturating_sub(1) / 2).copied().filter(|_| rates.len() >= RISES_TO_LEARN_A_RATE)
    }
}

/// Decides for one counter which readings are believed.
#[derive(Debug, Default)]
pub struct CounterGuard {
    good: Option<LastGood>,
    /// Boxed, as it is large and rare.
    doubt: Option<Box<Doubt>>,
    /// A rate that this counter has proved although its meter's power did not show it, and when it was last needed.
    learned_rate: Option<(f64, Instant)>,
    /// When we sent a clear that has not shown yet.
    cleared_at: Option<Instant>,
}

impl CounterGuard {
    pub fn baseline(&self, now: Instant) -> Option<Baseline> {
        let good = self.good?;
        Some(Baseline { value: good.sample.value, age: now.saturating_duration_since(good.sample.at) + good.earlier })
    }

    pub fn last_good(&self) -> Option<Decimal> {
        self.good.as_ref().map(|good| good.sample.value)
    }

    /// Takes a value as good without proof: it was stored, or we have just written it.
    pub fn trust(&mut self, baseline: Baseline, now: Instant) {
        let sample =
            Sample { value: baseline.value, at: now, rate: 0.0, slack: 0.0, is_lifetime: false, is_all_ones: false };
        (self.good, self.doubt, self.cleared_at) = (Some(LastGood { sample, earlier: baseline.age }), None, None);
    }

    pub fn expect_zero(&mut self, now: Instant) {
        self.cleared_at = Some(now);
    }

    pub fn has_baseline(&self) -> bool {
        self.good.is_some()
    }

    /// True after the very first reading, which one more read can confirm.
    pub fn awaits_second_read(&self) -> bool {
        let is_first = |doubt: &Doubt| doubt.readings == 1 && !doubt.last.is_placeholder();
        self.good.is_none() && self.doubt.as_deref().is_some_and(is_first)
    }

    /// The value to publish: the last good one, unless a later one is in doubt.
    pub fn shown(&self) -> Option<Decimal> {
        self.last_good().filter(|_| self.doubt.is_none())
    }

    pub fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// The meter went away: what it showed before cannot vouch for what it shows when it starts again.
    pub fn interrupt(&mut self) {
        if let Some(doubt) = &mut self.doubt {
            doubt.readings = 0;
        }
    }

    pub fn observe(&mut self, sample: Sample) {
        let is_expected = match self.good {
            Some(good) => self.explains(&good.sample, &sample, good.earlier) || self.is_our_clear(&sample),
            None => self.repeats_first_reading(&sample),
        };
        if is_expected || self.is_confirmed_by(sample) {
            (self.good, self.doubt) = (Some(LastGood { sample, earlier: Duration::ZERO }), None);
        }
    }

    fn explains(&mut self, before: &Sample, after: &Sample, more_time: Duration) -> bool {
        let time = after.time_since(before) + more_time;
        if after.follows(before, time) {
            return true;
        }
        self.learned_rate.take_if(|(_, needed)| after.at.saturating_duration_since(*needed) > RATE_LIFETIME);
        match &mut self.learned_rate {
            Some((rate, needed)) if after.follows_at(*rate, before, time.max(UPDATE_PERIOD)) => {
                *needed = after.at;
                true
            }
            _ => false,
        }
    }

    fn is_our_clear(&mut self, sample: &Sample) -> bool {
        let is_recent = |at: &mut Instant| sample.at.saturating_duration_since(*at) < CLEAR_LIFETIME;
        sample.value.is_zero() && self.cleared_at.take_if(is_recent).is_some()
    }

    /// Home Assistant would take a false first value as its baseline, and then book the difference.
    fn repeats_first_reading(&self, sample: &Sample) -> bool {
        self.doubt.as_deref().filter(|doubt| doubt.readings > 0).is_some_and(|Doubt { last, .. }| {
            !last.is_placeholder() && sample.follows(last, sample.time_since(last).max(UPDATE_PERIOD))
        })
    }

    fn is_confirmed_by(&mut self, sample: Sample) -> bool {
        let Some(mut doubt) = self.doubt.take().filter(|doubt| doubt.readings > 0 && sample.value >= doubt.last.value)
        else {
            self.doubt = Some(Box::new(Doubt::new(sample)));
            return false;
        };
        let before = doubt.last;
        let is_explained = self.explains(&before, &sample, Duration::ZERO);
        if is_explained || !before.value.is_zero() {
            doubt.add(sample, is_explained);
        } else {
            // The meter has finished starting up.
            *doubt = Doubt::new(sample);
        }
        let rate = doubt.median_rate().filter(|_| !doubt.explained);
        let time_since_before = sample.time_since(&before).max(UPDATE_PERIOD);
        // The reading that ends the doubt is the one that gets published, so it must not be a jump itself.
        let is_steady = is_explained || rate.is_some_and(|rate| sample.follows_at(rate, &before, time_since_before));
        let readings = if doubt.explained { READINGS_TO_CONFIRM } else { READINGS_TO_CONFIRM_A_RATE };
        let time = if sample.is_placeholder() { TIME_TO_CONFIRM_A_PLACEHOLDER } else { TIME_TO_CONFIRM };
        // Inverters show zero all night. Only counting up from there proves a clear.
        let may_be_asleep = sample.is_lifetime && sample.value.is_zero() && self.good.is_some();
        let is_confirmed =
            is_steady && !may_be_asleep && doubt.readings >= readings && sample.time_since(&doubt.first) >= time;
        if is_confirmed && let Some(rate) = rate {
            self.learned_rate = Some((rate, sample.at));
        }
        self.doubt = Some(doubt);
        is_confirmed
    }
}

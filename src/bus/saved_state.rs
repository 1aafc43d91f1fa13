//! What buses keep across restarts: sequence numbers, counters' last good values, checks that have held, and pulses under way.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::poll::device_poller::DevicePoller;
use super::rules::SharedRules;
use super::settings::BusSettings;
use super::write::pulse::StoredPulse;
use super::write::repeats::Repeats;
use crate::document::Id;
use crate::meter::{Baseline, MeterState};
use crate::runtime::clock::unix_millis;
use crate::runtime::lock::lock;
use crate::state::{StateDir, StateError, StateFile, other_bridges};

/// The file reserves this many sequence numbers ahead of use. After a crash they are skipped, so none is used twice.
const SEQ_RESERVE: u64 = 100_000;
/// Counters are saved this often, which an SD card bears for decades.
const SAVE_INTERVAL: Duration = Duration::from_secs(900);
/// Somebody has long since seen to the relay of a pulse that another bridge id left unended for longer than this.
const ADOPTION_LIMIT: Duration = Duration::from_secs(86_400);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct StoredDevice {
    /// No `seq` above this has been published.
    seq: u64,
    counters: BTreeMap<String, StoredCounter>,
    /// It was saved while the bridge ran, and not at a stop. So if a start finds this, the bridge has crashed.
    #[serde(default)]
    is_running: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    held: Option<HeldChecks>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    heard: Option<HeardPoints>,
}

/// The points that another master has been heard to read. Without this, each restart would withdraw their entities.
#[derive(Debug, Serialize, Deserialize)]
struct HeardPoints {
    address: u8,
    model: String,
    points: Vec<String>,
}

/// A device as its bus keeps it, whether that polls or listens.
pub(super) trait SavedDevice {
    /// Its `seq` and its meter.
    fn state(&self) -> (u64, &MeterState);

    fn state_mut(&mut self) -> (&mut u64, &mut MeterState);

    /// The last run has crashed, and may have left a write under way.
    fn note_crash(&mut self, _now: Instant) {}

    fn heard_points(&self) -> Vec<&str> {
        Vec::new()
    }

    fn recall_heard_points(&mut self, _names: &[String]) {}
}

impl SavedDevice for DevicePoller {
    fn state(&self) -> (u64, &MeterState) {
        (self.seq, &self.meter)
    }

    fn state_mut(&mut self) -> (&mut u64, &mut MeterState) {
        (&mut self.seq, &mut self.meter)
    }

    fn note_crash(&mut self, now: Instant) {
        self.unconfirmed.unknown_until = Some(now + self.device().model.read_back_wait);
    }
}

/// The checks that have held on a meter with relays. They do not keep an `OFF` from it, even after a restart.
#[derive(Debug, Serialize, Deserialize)]
struct HeldChecks {
    address: u8,
    model: String,
    checks: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct StoredCounter {
    /// As text, to keep every digit.
    value: String,
    unix_millis: u64,
}

/// The state files of all buses. Each bus restores its devices from here, and saves them here.
#[derive(Clone, Default)]
pub struct SavedState {
    pub devices: StateFile<BTreeMap<String, StoredDevice>>,
    pub pulses: StateFile<Vec<StoredPulse>>,
    pub rules: SharedRules,
    /// Not on disk. It is here so that it outlasts a bus that a reload closes and opens again.
    pub repeats: Arc<Mutex<Repeats>>,
    /// The devices that have had their `seq` from this run. It matters if an earlier run could not save its own.
    restored: Arc<Mutex<HashSet<Id>>>,
    /// The pulses that were given up since the last call of `take_abandoned_pulses`: device, and what to tell the user.
    abandoned: Arc<Mutex<Vec<(String, String)>>>,
}

/// A `seq` that no earlier run has used, although such a run may have gone beyond `saved` without saving it.
fn seq_by_the_clock(saved: u64) -> u64 {
    /// Microseconds: twelve days.
    const PERIOD: u64 = 1 << 40;
    // No device has had a reading every microsecond since 1970. The number still fits a double, as JSON readers need.
    let clock = unix_millis().saturating_mul(1000);
    // Even a clock that is behind tells one start from another.
    if clock > saved { clock } else { saved.saturating_add(SEQ_RESERVE + clock % PERIOD) }
}

/// What was last saved of one device.
#[derive(Debug)]
pub struct LastSave {
    at: Instant,
    seq: u64,
    /// Its `seq` has just been taken from the clock.
    is_by_the_clock: bool,
    counters: Vec<rust_decimal::Decimal>,
    held_checks: usize,
    heard_points: usize,
}

impl SavedState {
    pub fn load(dir: &StateDir, buses: &[BusSettings]) -> Result<Self, StateError> {
        let (devices, pulses) = (dir.load("devices")?, dir.load("pulses")?);
        let saved_state = Self { devices, pulses, ..Self::default() };
        saved_state.drop_stray_pulses(buses.iter());
        if saved_state.pulses.is_read_only() {
            saved_state.drop_pulses_that_are_over();
        }
        Ok(saved_state)
    }

    /// Takes over the pulses on our relays from the bridges that are not running, as after a change of the bridge's id.
    /// Left there, they would not end now, and would switch a relay whenever that id is used again.
    pub async fn adopt_pulses(&self, dir: &StateDir, buses: &[BusSettings]) {
        let is_ours = |pulse: &StoredPulse| pulse.has_place() && pulse.fits(buses);
        for other in other_bridges::open_stopped(dir, "pulses", |pulses: &Vec<_>| pulses.iter().any(is_ours)) {
            let Ok(theirs) = other.load::<Vec<StoredPulse>>("pulses") else { continue };
            let mut taken: Vec<StoredPulse> = theirs.lock().extract_if(.., |pulse| is_ours(pulse)).collect();
            taken.retain(|pulse| !self.pulses.lock().iter().any(|own| own.is_on_relay_of(pulse)));
            let is_recent = |pulse: &&StoredPulse| pulse.overdue() < ADOPTION_LIMIT;
            self.pulses.lock().extend(taken.iter().filter(is_recent).cloned());
            // Ours goes first, so that a crash in between loses no record.
            if self.pulses.save().await.is_err() {
                self.pulses.save_soon();
            }
            theirs.save_removal_soon();
            let _ = theirs.save().await;
            // A record that stays in their file would be taken over again at every start.
            let is_moved = !theirs.has_unsaved_removal();
            for pulse in taken.iter().filter(|pulse| !is_moved || !is_recent(pulse)) {
                self.pulses.lock().retain(|own| own != pulse);
                self.pulses.save_removal_soon();
                self.abandon(pulse, "that was under another bridge id, so it is left as it is");
            }
        }
    }

    /// True if energy has been counted under this id, even by a device that has left the config since.
    pub fn has_counters(&self, device: &Id) -> bool {
        self.devices.lock().get(device.as_str()).is_some_and(|stored| !stored.counters.is_empty())
    }

    /// Pulses that fit no device on `buses` could only reach the wrong relay.
    pub fn drop_stray_pulses<'a>(&self, buses: impl Iterator<Item = &'a BusSettings> + Clone) {
        self.pulses.lock().retain(|pulse| {
            let fits = pulse.fits(buses.clone());
            if !fits {
                self.abandon(pulse, "the config no longer lets it be switched back");
                self.pulses.save_removal_soon();
            }
            fits
        });
    }

    /// A read-only disk keeps the record of a pulse that has ended. Acting on it would switch a relay at every start.
    fn drop_pulses_that_are_over(&self) {
        self.pulses.lock().retain(|pulse| {
            let is_over = pulse.time_left().is_zero();
            if is_over {
                self.abandon(
                    pulse,
                    "on a read-only disk it cannot be told whether that has ended, so it is left as it is",
                );
            }
            !is_over
        });
    }

    fn abandon(&self, pulse: &StoredPulse, cause: &str) {
        let problem = format!("{pulse} was in a pulse, but {cause}; see to it yourself");
        warn!("{problem}");
        lock(&self.abandoned).push((pulse.device.clone(), problem));
    }

    pub fn take_abandoned_pulses(&self) -> Vec<(String, String)> {
        std::mem::take(&mut lock(&self.abandoned))
    }

    /// Claims sequence numbers on disk, before the first is used. A failing disk is logged, and stops nothing.
    pub async fn claim(&self) {
        if self.devices.save().await.is_err() {
            self.devices.save_soon();
        }
    }

    /// Call this after `claim`. If that failed, the last run may have used the same numbers, and the next may too.
    pub(super) fn cover_failed_claim(&self, running: &mut impl SavedDevice, saved: &mut LastSave, now: Instant) {
        if self.devices.is_failing() && !saved.is_by_the_clock {
            let (seq, _) = running.state_mut();
            *seq = seq_by_the_clock(*seq);
            *saved = self.note(running, SEQ_RESERVE, now);
        }
    }

    /// At a stop.
    pub async fn save(&self) {
        let pulses = async { self.pulses.has_unsaved_removal() && self.pulses.save().await.is_ok() };
        let _ = tokio::join!(self.devices.save(), pulses);
    }

    pub(super) fn restore(&self, running: &mut impl SavedDevice, now: Instant) -> LastSave {
        let device = running.state().1.device.clone();
        let is_same_meter = |address: u8, model: &String| (address, model) == (device.unit, &device.model.name);
        if let Some(stored) = self.devices.lock().get(device.id.as_str()) {
            if stored.is_running {
                running.note_crash(now);
            }
            if let Some(heard) = stored.heard.as_ref().filter(|it| is_same_meter(it.address, &it.model)) {
                running.recall_heard_points(&heard.points);
            }
            let (seq, meter) = running.state_mut();
            *seq = stored.seq;
            if let Some(held) = stored.held.as_ref().filter(|it| is_same_meter(it.address, &it.model)) {
                meter.recall_held_checks(&held.checks);
            }
            for (name, counter) in &stored.counters {
                let age = Duration::from_millis(unix_millis().saturating_sub(counter.unix_millis));
                if let (Some((point, _)), Ok(value)) = (device.model.find(name), counter.value.parse()) {
                    meter.trust(point, Baseline { value, age }, now);
                }
            }
        }
        let is_by_the_clock = self.devices.is_behind() && lock(&self.restored).insert(device.id.clone());
        if is_by_the_clock {
            let (seq, _) = running.state_mut();
            *seq = seq_by_the_clock(*seq);
        }
        LastSave { is_by_the_clock, ..self.note(running, SEQ_RESERVE, now) }
    }

    /// Saves the device if that is due, or if a crash now would leave a misleading record.
    pub(super) fn keep(&self, running: &impl SavedDevice, saved: &mut LastSave, now: Instant) {
        let (seq, meter) = running.state();
        let mut counters = meter.baselines(now).map(|(_, baseline)| baseline.value);
        let has_only_risen = saved.counters.iter().all(|saved| counters.next().is_some_and(|value| value >= *saved));
        let is_recent = now < saved.at + SAVE_INTERVAL && seq < saved.seq + SEQ_RESERVE / 2;
        let knows_the_same = meter.checks_waived_for_off().count() == saved.held_checks
            && running.heard_points().len() == saved.heard_points;
        if !(has_only_risen && counters.next().is_none() && is_recent && knows_the_same) {
            *saved = self.note(running, SEQ_RESERVE, now);
            self.devices.save_soon();
        }
    }

    /// At a clean stop, when no further `seq` will be used.
    pub(super) fn save_at_stop(&self, running: &impl SavedDevice, now: Instant) {
        self.note(running, 0, now);
    }

    fn note(&self, running: &impl SavedDevice, reserve: u64, now: Instant) -> LastSave {
        let (seq, meter) = running.state();
        let stored = |baseline: Baseline| StoredCounter {
            value: baseline.value.to_string(),
            unix_millis: unix_millis().saturating_sub(baseline.age.as_millis() as u64),
        };
        let counters =
            meter.baselines(now).map(|(point, baseline)| (point.name.to_string(), stored(baseline))).collect();
        let checks: Vec<String> = meter.checks_waived_for_off().map(Id::to_string).collect();
        let points: Vec<String> = running.heard_points().into_iter().map(String::from).collect();
        let (held_checks, heard_points) = (checks.len(), points.len());
        let (address, model) = (meter.device.unit, &meter.device.model.name);
        let held = (held_checks > 0).then(|| HeldChecks { address, model: model.clone(), checks });
        let heard = (heard_points > 0).then(|| HeardPoints { address, model: model.clone(), points });
        let record = StoredDevice { seq: seq.saturating_add(reserve), counters, is_running: reserve > 0, held, heard };
        self.devices.lock().insert(meter.device.id.to_string(), record);
        LastSave {
            at: now,
            seq: seq.min(u64::MAX / 2),
            is_by_the_clock: false,
            counters: meter.baselines(now).map(|(_, baseline)| baseline.value).collect(),
            held_checks,
            heard_points,
        }
    }
}

//! Which readings an uplink reports, and which of their points.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::aggregate::{Aggregate, add_extremes};
use super::on_change::ChangeFilter;
use crate::document::Id;
use crate::meter::profile::matching;
use crate::meter::{Access, Device, Model, Reading};
use crate::uplink::settings::Settings;

/// The sampler's state for one device.
struct SampledDevice {
    source: Arc<Device>,
    /// The device with only the selected points enabled.
    view: Arc<Device>,
    seq: u64,
    reported: Option<Arc<Reading>>,
    /// When the next report is due. `None` lets the next reading pass.
    due: Option<Instant>,
    aggregate: Option<Aggregate>,
}

/// Picks the readings that one uplink reports.
pub struct Sampler {
    interval: Duration,
    filter: Option<ChangeFilter>,
    sampled: HashMap<Id, SampledDevice>,
    views: Views,
}

impl Sampler {
    pub fn new(settings: &Settings) -> Self {
        Self {
            interval: settings.interval,
            filter: settings.on_change.clone().map(ChangeFilter::new),
            sampled: HashMap::default(),
            views: Views::new(settings),
        }
    }

    /// Takes readings of these devices from now on, and returns their views.
    pub fn set_devices<'a>(&mut self, devices: impl Iterator<Item = &'a Arc<Device>>) -> Vec<Arc<Device>> {
        self.views.models.clear();
        let views: Vec<_> = devices.map(|device| self.sampled_device(device).view.clone()).collect();
        let ids: HashSet<&Id> = views.iter().map(|view| &view.id).collect();
        self.sampled.retain(|id, _| ids.contains(id));
        views
    }

    pub fn view_of(&self, device: &str) -> Option<&Arc<Device>> {
        self.sampled.get(device).map(|sampled_device| &sampled_device.view)
    }

    /// Reports the device's next reading at once, so that the effect of a command shows.
    pub fn let_next_pass(&mut self, device: &str) {
        if let Some(sampled_device) = self.sampled.get_mut(device) {
            sampled_device.due = None;
        }
        self.filter.iter_mut().for_each(|filter| filter.let_next_pass(device));
    }

    /// The reading with only the selected points, or `None` if it is not to be reported.
    pub fn sample(&mut self, reading: Arc<Reading>, now: Instant) -> Option<Arc<Reading>> {
        let interval = self.interval;
        let sampled_device = self.sampled.get_mut(&reading.device.id)?;
        if !Arc::ptr_eq(&sampled_device.source, &reading.device) || reading.seq <= sampled_device.seq {
            return None;
        }
        sampled_device.seq = reading.seq;
        let mut reading = match Arc::ptr_eq(&sampled_device.source, &sampled_device.view) {
            true => reading,
            false => Arc::new(Reading { device: sampled_device.view.clone(), ..Reading::clone(&reading) }),
        };
        if let Some(aggregate) = &mut sampled_device.aggregate {
            aggregate.add(&reading);
        }
        // Polls jitter, and one that is a little early must not cost a whole interval.
        let is_due = sampled_device.due.is_none_or(|due| now + (interval / 10).min(Duration::from_millis(500)) >= due);
        if !is_due && !sampled_device.reported.as_ref().is_some_and(|old| is_urgent(old, &reading)) {
            return None;
        }
        if !self.filter.as_mut().is_none_or(|filter| filter.passes(&reading, now)) {
            return None;
        }
        if is_due && !interval.is_zero() {
            sampled_device.due =
                Some(sampled_device.due.map(|due| due + interval).filter(|next| *next > now).unwrap_or(now + interval));
        }
        if let Some(aggregate) = &mut sampled_device.aggregate {
            aggregate.finish(Arc::make_mut(&mut reading));
        }
        sampled_device.reported = (!interval.is_zero()).then(|| reading.clone());
        Some(reading)
    }

    fn sampled_device(&mut self, device: &Arc<Device>) -> &SampledDevice {
        if self.sampled.get(&device.id).is_some_and(|sampled_device| !Arc::ptr_eq(&sampled_device.source, device)) {
            self.sampled.remove(&device.id);
        }
        let Self { views, filter, sampled, .. } = self;
        sampled.entry(device.id.clone()).or_insert_with(|| {
            filter.iter_mut().for_each(|filter| filter.forget(&device.id));
            let view = views.of(device).map_or_else(|| device.clone(), Arc::new);
            let own_points = view.model.points.iter().take(device.model.points.len());
            let aggregate = views.aggregates.then(|| Aggregate::new(own_points));
            SampledDevice { source: device.clone(), view, seq: 0, reported: None, due: None, aggregate }
        })
    }
}

/// A change of availability, or of a control such as a relay, does not wait for the interval.
fn is_urgent(old: &Reading, new: &Reading) -> bool {
    let points = new.device.model.points.iter().zip(old.values.iter().zip(&new.values));
    let mut controls = points.filter(|(point, _)| point.enabled && point.access == Access::Open && !point.is_counter);
    old.online != new.online || controls.any(|(_, (old, new))| old != new)
}

impl Settings {
    /// The devices that it reports, with only its points enabled.
    pub fn views<'a>(&self, devices: impl IntoIterator<Item = &'a Device>) -> Vec<Device> {
        let (reported, mut views) = (devices.into_iter().filter(|d| self.platform.reports(&d.id)), Views::new(self));
        reported.map(|device| views.of(device).unwrap_or_else(|| device.clone())).collect()
    }
}

/// Makes the views of one uplink.
struct Views {
    patterns: Option<Vec<String>>,
    aggregates: bool,
    /// Each model, and its copy for the views. Devices of one model share that copy.
    models: Vec<(Arc<Model>, Arc<Model>)>,
}

impl Views {
    fn new(settings: &Settings) -> Self {
        Self { patterns: settings.points.clone(), aggregates: settings.aggregate, models: Vec::new() }
    }

    /// `None` if the device is its own view.
    fn of(&mut self, device: &Device) -> Option<Device> {
        if self.patterns.is_none() && !self.aggregates {
            return None;
        }
        if let Some((_, model)) = self.models.iter().find(|(source, _)| Arc::ptr_eq(source, &device.model)) {
            return Some(Device { model: model.clone(), ..device.clone() });
        }
        let mut model = Model::clone(&device.model);
        if let Some(patterns) = &self.patterns {
            select_points(&mut model, patterns);
        }
        if self.aggregates {
            add_extremes(&mut model);
        }
        let model = Arc::new(model);
        self.models.push((device.model.clone(), model.clone()));
        Some(Device { model, ..device.clone() })
    }
}

fn select_points(model: &mut Model, patterns: &[String]) {
    let names: Vec<&str> = model.points.iter().map(|point| point.name.as_str()).collect();
    let selected: HashSet<usize> = patterns.iter().flat_map(|pattern| matching(pattern, &names)).flatten().collect();
    for (index, point) in model.points.iter_mut().enumerate() {
        point.enabled &= selected.contains(&index);
    }
}

//! Reads each rule for relays from its keys.

use std::time::Duration;

use indexmap::IndexMap;

use super::format::{InterlockFields, RelayFields, SafeState, ShedFields};
use super::names::{Named, Names, is_relay};
use crate::config::format::ConfigFile;
use crate::document::{Id, Key, List, Period, Problem};
use crate::meter::profile::matching;
use crate::rules::{FailSafe, Interlock, MaxOn, Relay, RuleKind, Shed};

const DEFAULT_FAIL_SAFE_AFTER: Duration = Duration::from_secs(120);
const DEFAULT_HOLD: Duration = Duration::from_secs(10);
const DEFAULT_STEP: Duration = Duration::from_secs(60);
/// Each of an interlock's relays is read before a write.
const MAX_RELAYS: usize = 64;

/// Each rule with the key to blame for it.
pub fn read(file: &ConfigFile, names: &Names) -> Result<Vec<(Key, RuleKind)>, Problem> {
    let mut rules = Vec::new();
    for (bus, device) in names.devices() {
        let Some(tables) = file.device_rules.relays.get(device.id.as_str()) else { continue };
        let point_names: Vec<&str> = device.model.points.iter().map(|point| point.name.as_str()).collect();
        let named = |index: usize| Some(Named { bus, device, index, point: device.model.points.get(index)? });
        let mut by_point: IndexMap<usize, RelayKeys> = IndexMap::new();
        // A point's own name outranks a glob, wherever each stands.
        let (globs, exact): (Vec<_>, Vec<_>) = tables.iter().partition(|(pattern, _)| pattern.contains(['*', '?']));
        for (pattern, fields) in globs.iter().chain(&exact) {
            let key = Key::of("device").at(&device.id).at("points").at(pattern);
            let mut indices = matching(pattern, &point_names).map_err(|cause| key.problem(cause))?;
            let is_usable = |index: &usize| named(*index).is_some_and(|it| it.point.enabled && is_relay(it.point));
            if pattern.contains(['*', '?']) && indices.iter().any(is_usable) {
                indices.retain(is_usable);
            }
            indices.into_iter().for_each(|index| by_point.entry(index).or_default().lay_over(&key, fields));
        }
        by_point.sort_unstable_keys();
        for (named, keys) in by_point.into_iter().filter_map(|(index, keys)| Some((named(index)?, keys))) {
            rules.extend(keys.max_on(&named)?);
            rules.extend(keys.fail_safe(&named)?);
        }
    }
    if let Some((key, _)) = rules.iter().find(|(_, rule)| matches!(rule, RuleKind::FailSafe(_)))
        && !file.uplink.values().any(|uplink| uplink.commands.is_none_or(|commands| commands.0))
    {
        return Err(
            key.problem("no uplink takes commands, so this would switch after every start; add one, or remove this")
        );
    }
    for (id, fields) in &file.interlock {
        rules.push(interlock(id, fields, names)?);
    }
    for (id, fields) in &file.shed {
        rules.push(shed(id, fields, names)?);
    }
    Ok(rules)
}

/// The rule keys that apply to one point, each with where it stands.
#[derive(Default)]
struct RelayKeys {
    max_on: Option<(Key, Period)>,
    fail_safe: Option<(Key, SafeState)>,
    fail_safe_after: Option<(Key, Period)>,
}

impl RelayKeys {
    fn lay_over(&mut self, key: &Key, fields: &RelayFields) {
        self.max_on = fields.max_on.map(|it| (key.at("max_on"), it)).or(self.max_on.take());
        self.fail_safe = fields.fail_safe.map(|it| (key.at("fail_safe"), it)).or(self.fail_safe.take());
        self.fail_safe_after =
            fields.fail_safe_after.map(|it| (key.at("fail_safe_after"), it)).or(self.fail_safe_after.take());
    }

    fn max_on(&self, named: &Named) -> Result<Option<(Key, RuleKind)>, Problem> {
        let Some((key, limit)) = &self.max_on else { return Ok(None) };
        let relay = named.readable_relay().map_err(|cause| key.problem(cause))?;
        Ok(Some((key.clone(), RuleKind::MaxOn(MaxOn { relay, limit: above_zero(key, *limit)? }))))
    }

    fn fail_safe(&self, named: &Named) -> Result<Option<(Key, RuleKind)>, Problem> {
        let (key, state, after) = match (&self.fail_safe, &self.fail_safe_after) {
            (None, None) => return Ok(None),
            (None, Some((key, _))) => return Err(key.problem("add fail_safe = \"off\" or \"on\", or remove this")),
            (Some((key, state)), None) => (key, state, DEFAULT_FAIL_SAFE_AFTER),
            (Some((key, state)), Some((after_key, after))) => (key, state, above_zero(after_key, *after)?),
        };
        let relay = named.relay().map_err(|cause| key.problem(cause))?;
        Ok(Some((key.clone(), RuleKind::FailSafe(FailSafe { relay, on: *state == SafeState::On, after }))))
    }
}

fn above_zero(key: &Key, Period(period): Period) -> Result<Duration, Problem> {
    if period.is_zero() { Err(key.problem("expected a time above zero, such as \"2m\"")) } else { Ok(period) }
}

fn relays(key: &Key, list: &List<String>, least: usize, names: &Names) -> Result<Vec<Relay>, Problem> {
    if !(least..=MAX_RELAYS).contains(&list.0.len()) {
        return Err(
            key.problem(format!("list {least} to {MAX_RELAYS} relays, such as [\"main.relay_1\", \"main.relay_2\"]"))
        );
    }
    let mut relays: Vec<Relay> = Vec::new();
    for name in &list.0 {
        let relay = names.relay(name).map_err(|cause| key.problem(cause))?;
        if let Some(same) = relays.iter().find(|other| other.place == relay.place) {
            return Err(key.problem(format!("{same} is in this list twice; name each relay once")));
        }
        relays.push(relay);
    }
    Ok(relays)
}

fn interlock(id: &Id, fields: &InterlockFields, names: &Names) -> Result<(Key, RuleKind), Problem> {
    let key = Key::of("interlock").at(id).at("relays");
    let relays = relays(&key, &fields.relays, 2, names)?;
    Ok((key, RuleKind::Interlock(Interlock { id: id.clone(), relays })))
}

fn shed(id: &Id, fields: &ShedFields, names: &Names) -> Result<(Key, RuleKind), Problem> {
    let (key, above, below) = (Key::of("shed").at(id), fields.above.0, fields.below.0);
    if below >= above {
        return Err(key.at("below").problem(format!(
            "this must be less than `above`, which is {above}; make it lower by more than the largest load"
        )));
    }
    let shed = Shed {
        id: id.clone(),
        watch: names.watched(&fields.watch).map_err(|cause| key.at("watch").problem(cause))?,
        hold: fields.hold.map_or(DEFAULT_HOLD, |hold| hold.0),
        step: fields.step.map_or(Ok(DEFAULT_STEP), |step| above_zero(&key.at("step"), step))?,
        relays: relays(&key.at("relays"), &fields.relays, 1, names)?,
        above,
        below,
    };
    Ok((key.at("relays"), RuleKind::Shed(shed)))
}

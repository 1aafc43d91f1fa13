//! Runs a meter's checks, chooses its variants by them, and says what they allow to be published and written.

use super::{MeterState, Notice};
use crate::document::Id;
use crate::meter::check::{Check, Rule, Verdict};
use crate::meter::coding::Coding;
use crate::meter::command::Purpose;
use crate::meter::command::{Code, Refusal};
use crate::meter::model::{Layout, PointMapping, variant_advice};
use crate::meter::point::Category;
use crate::meter::value::Value;
use crate::modbus::Span;

/// A product's factors come from different reads, so a load step between them can break it once or twice.
const FAILURES_TO_BLAME: u8 = 3;

#[derive(Clone, Debug, Default)]
pub(super) struct CheckState {
    verdict: Verdict,
    /// It has held at some time, and nothing has suggested since that the meter is another one.
    has_held: bool,
    /// The same, in an earlier run of the bridge. The config may have changed since, so this only serves an `OFF`.
    held_in_earlier_run: bool,
    failures_in_a_row: u8,
    /// The register cache's stamp at the last failure, so that one reading counts once.
    last_failed_at: u64,
}

impl MeterState {
    /// Each check that fails, with the evidence.
    pub fn failures(&self) -> impl Iterator<Item = (&Check, &str)> {
        let states = self.device.model.checks.iter().zip(&self.checks);
        states.filter_map(|(check, state)| Some((check, state.verdict.evidence()?)))
    }

    pub fn failures_in_words(&self) -> impl Iterator<Item = String> {
        self.failures().map(|(check, evidence)| format!("check `{}` fails: {evidence}", check.name))
    }

    /// A sentence, if the checks say that this is another model: none speaks for the profile, and either one about what
    /// the meter is fails, or those of two values do and never held. One value out of range is not enough.
    pub fn evidence_of_another_model(&self) -> Option<String> {
        let states = || self.device.model.checks.iter().zip(&self.checks);
        let mut failing =
            self.failures().filter(|(check, _)| check.affects.contains(&true) && !self.has_held(&check.name));
        let first = failing.next()?;
        // Many meters answer 0 for a register that they lack, and any value is outside some range.
        let speaks_for_profile = |(check, state): (&Check, &CheckState)| {
            let is_zero = || self.unchecked(check.point).and_then(|value| value.number()).is_some_and(|n| n.is_zero());
            state.has_held && !matches!(check.rule, Rule::Outside(_)) && !is_zero()
        };
        let is_conclusive =
            first.0.identifies || failing.any(|(check, _)| check.identifies || check.point != first.0.point);
        if !is_conclusive || states().any(speaks_for_profile) {
            return None;
        }
        let (check, evidence) = self.failures().find(|(check, _)| check.identifies).unwrap_or(first);
        let hint = check.hint.as_ref().filter(|_| check.identifies).map(|hint| format!(" {hint}"));
        Some(format!("The check `{}` fails: {evidence}.{}", check.name, hint.unwrap_or_default()))
    }

    /// True if the check has held earlier, even if it fails now.
    pub fn has_held(&self, name: &Id) -> bool {
        self.device.model.checks.iter().zip(&self.checks).any(|(check, state)| check.name == *name && state.has_held)
    }

    pub fn holds(&self, name: &Id) -> bool {
        let mut states = self.device.model.checks.iter().zip(&self.checks);
        states.any(|(check, state)| check.name == *name && state.verdict == Verdict::Holds)
    }

    /// True if the check holds with little slack, which is what proves a change of scale right.
    pub fn holds_closely(&self, name: &Id) -> bool {
        let check = self.device.model.checks.iter().find(|check| check.name == *name).map(Check::tightened);
        check.is_some_and(|check| {
            self.candidates().all(|(_, layout)| self.verdict_under(&check, layout) == Verdict::Holds)
        })
    }

    /// Takes over which checks have held, and which variants they chose, from an earlier state of the same meter.
    pub fn remember_checks_of(&mut self, earlier: &Self) {
        for (check, state) in self.device.model.checks.iter().zip(&mut self.checks) {
            state.has_held = earlier.has_held(&check.name);
            state.held_in_earlier_run = earlier.checks_waived_for_off().any(|name| *name == check.name);
        }
        if self.device.model.open_variants == earlier.device.model.open_variants {
            self.last_choices.clone_from(&earlier.last_choices);
        }
    }

    /// The checks of measurements that have held, if the meter has anything to switch off.
    pub fn checks_waived_for_off(&self) -> impl Iterator<Item = &Id> {
        let states = self.device.model.checks.iter().zip(&self.checks).filter(|_| self.has_switch);
        let waived = states.filter(|(check, state)| !check.identifies && (state.has_held || state.held_in_earlier_run));
        waived.map(|(check, _)| &check.name)
    }

    pub fn recall_held_checks(&mut self, names: &[String]) {
        for (check, state) in self.device.model.checks.iter().zip(&mut self.checks) {
            state.held_in_earlier_run |= names.iter().any(|name| name == check.name.as_str());
        }
    }

    /// The registers of the checks that tell which meter it is.
    pub fn identity_spans(&self) -> Vec<Span> {
        let points = self.device.model.checks.iter().filter(|check| check.identifies).flat_map(Check::operands);
        points.flat_map(|point| self.spans(point)).filter(|span| !self.registers.lacks(*span)).collect()
    }

    pub(super) fn withhold_unchecked(&self, values: &mut [Option<Value>]) {
        for (check, state) in self.device.model.checks.iter().zip(&self.checks) {
            let is_awaited = check.required && state.verdict == Verdict::Undecided && !self.is_unheard(check);
            if matches!(state.verdict, Verdict::Fails(_)) || is_awaited {
                values.iter_mut().zip(&check.affects).filter(|(_, hit)| **hit).for_each(|(value, _)| *value = None);
            }
        }
    }

    /// True if the other master has not read all that the check needs. Waiting for it might be for ever.
    fn is_unheard(&self, check: &Check) -> bool {
        let sources = check.operands().filter_map(|operand| self.point(operand)).flat_map(|point| &point.sources);
        self.is_overheard && check.operands().chain(sources.copied()).any(|point| self.stamp(point).is_none())
    }

    /// The point's mapping, unless a check stands in the way of a write for this purpose.
    pub fn mapping_to_write(&self, point: usize, purpose: Purpose) -> Result<&PointMapping, Refusal> {
        for (check, state) in self.device.model.checks.iter().zip(&self.checks).filter(|(c, _)| c.affects(point)) {
            // A measurement out of range is no reason to leave a load on. A pulse started only after the checks held.
            let is_waived = !check.identifies
                && match purpose {
                    Purpose::Change => false,
                    Purpose::SwitchOff => state.has_held || state.held_in_earlier_run,
                    Purpose::EndPulse => true,
                };
            let doubt = match &state.verdict {
                Verdict::Fails(evidence) if !is_waived => format!("check `{}` fails: {evidence}", check.name),
                Verdict::Undecided if !is_waived => format!("check `{}` is undecided", check.name),
                _ => continue,
            };
            return Err(Code::Unverified.because(doubt));
        }
        self.mapping(point).ok_or_else(|| Code::Unverified.because("the meter's variant is undecided"))
    }

    fn verdict_under(&self, check: &Check, layout: &Layout) -> Verdict {
        let coding = |point: usize| layout.mapping.get(point)?.read.as_ref();
        check.evaluate(self.device.unit, &self.device.model.points, &self.registers, coding)
    }

    /// Chooses the variants that are still open and runs the checks, on the registers read so far.
    pub fn review(&mut self) {
        let model = self.device.model.clone();
        for index in 0..model.open_variants.len() {
            self.try_to_choose(index);
        }
        self.has_told_of_variants = true;
        for (index, check) in model.checks.iter().enumerate() {
            if self.postponed_checks.contains(&index) {
                continue;
            }
            // While several layouts are possible, only what is true of them all counts.
            let mut verdicts = self.candidates().map(|(_, layout)| self.verdict_under(check, layout));
            let first = verdicts.next().unwrap_or_default();
            let is_unanimous = verdicts.all(|other| std::mem::discriminant(&other) == std::mem::discriminant(&first));
            drop(verdicts);
            // The last verdict stands while there is no new one, except a failure that may have been a load step.
            let is_unproved = |state: &CheckState| {
                (1..FAILURES_TO_BLAME).contains(&state.failures_in_a_row) && state.verdict != Verdict::Holds
            };
            if is_unanimous && (first != Verdict::Undecided || self.checks.get(index).is_some_and(is_unproved)) {
                self.record(index, check, first);
            }
        }
    }

    fn try_to_choose(&mut self, index: usize) -> Option<()> {
        let model = self.device.model.clone();
        let group = model.open_variants.get(index).filter(|_| self.choices.get(index) == Some(&None))?;
        match self.proved_variant(index).or_else(|| self.variant_before_failure(index)) {
            Some(variant_index) => {
                if self.last_choices.get_mut(index)?.replace(variant_index) != Some(variant_index)
                    || !self.has_told_of_variants
                {
                    let variant = group.variants.get(variant_index)?;
                    self.notices.push(Notice::Fine(format!("its {} is the variant `{variant}`", group.name)));
                }
                *self.choices.get_mut(index)? = Some(variant_index);
                self.narrow();
            }
            None if !self.has_told_of_variants => {
                self.notices.push(Notice::Trouble(format!(
                    "its {} cannot be told from the readings yet, so what depends on it is null; \
                     if you know it, set {}",
                    group.name,
                    variant_advice(&group.variants)
                )));
            }
            None => {}
        }
        Some(())
    }

    /// The variant under which a check that chooses holds, and none fails. Of several, the first will do if they all
    /// show the same.
    fn proved_variant(&self, group: usize) -> Option<usize> {
        let is_proved = |layout: &&Layout| {
            let checks = self.device.model.checks.iter().filter(|check| check.chooses == Some(group));
            let verdicts: Vec<_> = checks.map(|check| self.verdict_under(check, layout)).collect();
            verdicts.contains(&Verdict::Holds) && !verdicts.iter().any(|verdict| matches!(verdict, Verdict::Fails(_)))
        };
        let mut proved = self.candidates().map(|(_, layout)| layout).filter(is_proved);
        let first = proved.next()?;
        let variant_index = first.choices.get(group).copied();
        let agrees =
            |other: &Layout| other.choices.get(group).copied() == variant_index || self.are_mirrors(first, other);
        variant_index.filter(|_| proved.all(agrees))
    }

    /// True if two layouts differ only in where they read, and the meter holds the same in both places.
    fn are_mirrors(&self, one: &Layout, other: &Layout) -> bool {
        let pairs = one.mapping.iter().zip(&other.mapping).zip(&self.device.model.points);
        pairs.into_iter().all(|((one, other), point)| match (&one.read, &other.read) {
            _ if one == other || point.is_unused_detail() => true,
            (Some(here), Some(there)) if one.write == other.write => {
                let is_coded_alike = *here == Coding { span: here.span, ..there.clone() };
                let words = self.registers.words(here.span);
                is_coded_alike && words.is_some() && words == self.registers.words(there.span)
            }
            _ => false,
        })
    }

    /// A measurement that is out of range under every variant says nothing against the variant that was chosen.
    /// The failing check withholds its values, and relays can still be switched off.
    fn variant_before_failure(&self, group: usize) -> Option<usize> {
        let states = self.device.model.checks.iter().zip(&self.checks);
        let mut measurements = states.filter(|(check, state)| {
            let withholds_all = !check.affects.contains(&false);
            check.chooses == Some(group) && withholds_all && !check.identifies && state.has_held
        });
        let fails_under_all = |check: &Check| {
            self.candidates().all(|(_, layout)| matches!(self.verdict_under(check, layout), Verdict::Fails(_)))
        };
        self.last_choices.get(group)?.filter(|_| measurements.any(|(check, _)| fails_under_all(check)))
    }

    fn record(&mut self, index: usize, check: &Check, verdict: Verdict) -> Option<()> {
        let is_measured = |point: &usize| self.point(*point).is_some_and(|point| point.category != Category::Config);
        let stamps = check.operands().filter(is_measured).filter_map(|point| self.stamp(point));
        let oldest = verdict.evidence().and_then(|_| stamps.min());
        let state = self.checks.get_mut(index)?;
        let was_failing = matches!(state.verdict, Verdict::Fails(_));
        let Verdict::Fails(evidence) = &verdict else {
            let has_held = state.has_held || verdict == Verdict::Holds;
            *state =
                CheckState { verdict, has_held, held_in_earlier_run: state.held_in_earlier_run, ..Default::default() };
            self.notices.extend(was_failing.then(|| Notice::Fine(format!("check `{}` no longer fails", check.name))));
            return Some(());
        };
        if matches!(check.rule, Rule::Balance { .. }) {
            if oldest.is_none_or(|oldest| oldest > state.last_failed_at) {
                (state.failures_in_a_row, state.last_failed_at) =
                    (state.failures_in_a_row.saturating_add(1), self.registers.newest_stamp());
            }
            if state.verdict == Verdict::Holds && state.failures_in_a_row < FAILURES_TO_BLAME {
                return Some(());
            }
        }
        let matters = check.affects.contains(&true);
        if !was_failing {
            let effect = if matters { "; what depends on it is neither published nor written" } else { "" };
            let advice = advice(check, state.has_held);
            self.notices.push(Notice::Trouble(format!("check `{}` fails: {evidence}{effect}. {advice}", check.name)));
        }
        state.verdict = verdict;
        if matters && check.identifies {
            // What has held may have been another meter.
            self.checks.iter_mut().for_each(|state| (state.has_held, state.held_in_earlier_run) = (false, false));
        }
        let group = check.chooses.filter(|_| matters)?;
        if self.choices.get_mut(group)?.take().is_some() {
            self.narrow();
            // If the other variants' registers have been read, the choice can be made again at once.
            self.try_to_choose(group);
        }
        Some(())
    }
}

/// What to do about a failing check. No advice may lead to wrong values that pass.
fn advice(check: &Check, has_held: bool) -> String {
    let hint = check.hint.as_deref().unwrap_or("Is this the right profile for this meter?");
    match (check.identifies, has_held) {
        (true, _) => hint.to_owned(),
        (false, true) => {
            "It has held before, so leave the config as it is, and look at the meter and its supply.".into()
        }
        (false, false) => format!(
            "{hint} If the check is wrong for your meter, set skip_checks = [\"{}\"], and compare the values with the \
             meter's display",
            check.name
        ),
    }
}

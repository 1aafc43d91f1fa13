//! What we believe about one meter: its registers, variant, checks and counters, and so its values.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::check::{Check, Verdict};
use super::counter::{Guard, Sample};
use super::model::{Layout, variant_advice};
use super::{Baseline, Category, Code, Coding, Device, Image, Point, Refusal, Rule, Value, Wiring};
use crate::document::Id;
use crate::modbus::Span;

/// A product's factors come from different reads, so a load step between them can break it once or twice.
const STRIKES: u8 = 3;

/// Something for the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Trouble(String),
    Fine(String),
}

#[derive(Clone, Debug, Default)]
struct Standing {
    verdict: Verdict,
    strikes: u8,
    /// The image's stamp at the last strike.
    struck_at: u64,
}

#[derive(Debug)]
struct Counter {
    point: usize,
    guard: Guard,
    /// The stamp of the last reading that the guard has seen.
    seen: Option<u64>,
}

#[derive(Debug)]
pub struct Tracker {
    pub device: Arc<Device>,
    pub image: Image,
    answers: Vec<Option<usize>>,
    /// For each point, the layout to use, if all that are still possible agree on it.
    settled: Vec<Option<u8>>,
    standings: Vec<Standing>,
    counters: Vec<Counter>,
    told_of_questions: bool,
    notices: Vec<Notice>,
}

impl Tracker {
    pub fn new(device: Arc<Device>) -> Self {
        let model = &device.model;
        let counters = model.points.iter().enumerate().filter(|(_, point)| point.is_counter);
        let mut tracker = Self {
            image: Image::default(),
            answers: vec![None; model.questions.len()],
            settled: Vec::new(),
            standings: vec![Standing::default(); model.checks.len()],
            counters: counters.map(|(point, _)| Counter { point, guard: Guard::default(), seen: None }).collect(),
            told_of_questions: false,
            notices: Vec::new(),
            device,
        };
        tracker.narrow();
        tracker
    }

    /// Forgets all but the counters: the meter that answers next may be another one.
    pub fn reset(&mut self) {
        let mut counters = std::mem::take(&mut self.counters);
        for counter in &mut counters {
            counter.seen = None;
            counter.guard.interrupt();
        }
        *self = Self { counters, ..Self::new(self.device.clone()) };
    }

    /// Changes whenever `spans` may give another result.
    pub fn answers(&self) -> &[Option<usize>] {
        &self.answers
    }

    /// Where a point is, under every variant that is still possible.
    pub fn spans(&self, point: usize) -> impl Iterator<Item = Span> + '_ {
        self.candidates().filter_map(move |(_, layout)| Some(layout.wiring.get(point)?.read.as_ref()?.span))
    }

    pub fn wiring(&self, point: usize) -> Option<&Wiring> {
        self.device.model.layouts.get(usize::from((*self.settled.get(point)?)?))?.wiring.get(point)
    }

    fn coding(&self, point: usize) -> Option<&Coding> {
        self.wiring(point)?.read.as_ref()
    }

    fn point(&self, index: usize) -> Option<&Point> {
        self.device.model.points.get(index)
    }

    /// What the registers say, before any check or guard.
    pub fn unchecked(&self, point: usize) -> Option<Value> {
        match self.held(point)? {
            Value::Number(number) => number.checked_mul(self.factor(point)?).map(Value::Number),
            other => Some(other),
        }
    }

    fn factor(&self, point: usize) -> Option<Decimal> {
        self.point(point)?.factor(|other| self.held(other)?.number())
    }

    fn held(&self, point: usize) -> Option<Value> {
        let coding = self.coding(point)?;
        coding.decode(&self.point(point)?.kind, self.image.words(coding.span)?)
    }

    /// The values that can be published, one for each point.
    pub fn values(&mut self, now: Instant) -> Vec<Option<Value>> {
        self.review();
        let mut values: Vec<_> = (0..self.settled.len()).map(|point| self.unchecked(point)).collect();
        for (check, standing) in self.device.model.checks.iter().zip(&self.standings) {
            if matches!(standing.verdict, Verdict::Fails(_)) || check.required && standing.verdict == Verdict::Undecided
            {
                values.iter_mut().zip(&check.affects).filter(|(_, hit)| **hit).for_each(|(value, _)| *value = None);
            }
        }
        let mut counters = std::mem::take(&mut self.counters);
        for counter in &mut counters {
            let shown = self.guard(counter, &values, now);
            if let Some(value) = values.get_mut(counter.point) {
                *value = shown.map(Value::Number);
            }
        }
        self.counters = counters;
        values
    }

    /// Each check that fails, with the evidence.
    pub fn failures(&self) -> impl Iterator<Item = (&Check, &str)> {
        let standings = self.device.model.checks.iter().zip(&self.standings);
        standings.filter_map(|(check, standing)| Some((check, standing.verdict.evidence()?)))
    }

    pub fn holds(&self, name: &Id) -> bool {
        let mut standings = self.device.model.checks.iter().zip(&self.standings);
        standings.any(|(check, standing)| check.name == *name && standing.verdict == Verdict::Holds)
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// The point's wiring, if nothing casts doubt on it.
    pub fn wiring_to_write(&self, point: usize) -> Result<&Wiring, Refusal> {
        let doubt = |(check, standing): (&Check, &Standing)| match &standing.verdict {
            _ if !check.affects(point) => None,
            Verdict::Fails(evidence) => Some(format!("check `{}` fails: {evidence}", check.name)),
            Verdict::Undecided => Some(format!("check `{}` is undecided", check.name)),
            Verdict::Holds | Verdict::Void => None,
        };
        match self.device.model.checks.iter().zip(&self.standings).find_map(doubt) {
            Some(doubt) => Err(Code::Unverified.because(doubt)),
            None => self.wiring(point).ok_or_else(|| Code::Unverified.because("the meter's variant is undecided")),
        }
    }

    pub fn baselines(&self, now: Instant) -> impl Iterator<Item = (&Point, Baseline)> {
        self.counters.iter().filter_map(move |counter| Some((self.point(counter.point)?, counter.guard.baseline(now)?)))
    }

    pub fn trust(&mut self, point: usize, baseline: Baseline, now: Instant) {
        if let Some(counter) = self.counters.iter_mut().find(|counter| counter.point == point) {
            counter.guard.trust(baseline, now);
        }
    }

    /// Lets a counter that we have cleared or preset pass the guard as it now reads.
    pub fn trust_as_read(&mut self, point: usize, now: Instant) {
        if let Some(value) = self.unchecked(point).and_then(|value| value.number()) {
            self.trust(point, Baseline { value, age: Duration::ZERO }, now);
        }
    }

    /// How far a counter can move between two reads that follow each other, or by one of its own steps.
    pub(super) fn slack(&self, index: usize, value: Decimal) -> f64 {
        const WATT_HOURS: f64 = 200.0;
        let step = self.coding(index).and_then(Coding::step).and_then(|step| step.to_f64());
        // A counter that is scaled by a ratio moves in steps that are so much larger.
        let factor = self.factor(index).and_then(|factor| factor.abs().to_f64()).unwrap_or(1.0);
        let step = step.map_or(value.to_f64().unwrap_or(0.0).abs() * f64::from(f32::EPSILON), |step| step * factor);
        let energy = self.point(index).filter(|point| point.class.is_some_and(|class| class.is_energy()));
        (2.0 * step).max(energy.map_or(0.0, |point| WATT_HOURS * factor / point.magnitude())) * (1.0 + 1e-9)
    }

    fn guard(&mut self, counter: &mut Counter, values: &[Option<Value>], now: Instant) -> Option<Decimal> {
        let value = values.get(counter.point)?.as_ref()?.number()?;
        let stamp = self.image.stamp(self.coding(counter.point)?.span);
        if std::mem::replace(&mut counter.seen, stamp) == stamp {
            return counter.guard.shown();
        }
        let point = self.device.model.points.get(counter.point)?;
        let driver = point.class.and_then(|class| class.driven_by());
        let watts = |(point, value): (&Point, &Option<Value>)| {
            let value = value.as_ref().filter(|_| driver.is_some() && point.class == driver)?;
            Some(value.number()?.to_f64()?.abs() * point.magnitude())
        };
        let watts: f64 = self.device.model.points.iter().zip(values).filter_map(watts).sum();
        let (rate, slack) = (watts / 3600.0 / point.magnitude(), self.slack(counter.point, value));
        let (was_in_doubt, before) = (counter.guard.is_in_doubt(), counter.guard.baseline(now));
        counter.guard.observe(Sample { value, at: now, rate, slack });
        if let Some(before) = before.filter(|_| was_in_doubt != counter.guard.is_in_doubt()) {
            let (name, from, to) = (&point.name, before.value.normalize(), value.normalize());
            self.notices.push(if was_in_doubt {
                Notice::Fine(format!("{name} is published again, at {to}"))
            } else {
                Notice::Trouble(format!(
                    "{name} went from {from} to {to}, which its power cannot explain; \
                     it is withheld until later readings settle it"
                ))
            });
        }
        counter.guard.shown()
    }

    fn candidates(&self) -> impl Iterator<Item = (usize, &Layout)> + Clone {
        let fits = |(answer, given): (&usize, &Option<usize>)| given.is_none_or(|given| given == *answer);
        let layouts = self.device.model.layouts.iter().enumerate();
        layouts.filter(move |(_, layout)| layout.answers.iter().zip(&self.answers).all(fits))
    }

    fn narrow(&mut self) {
        let agreed = |point| {
            let mut candidates = self.candidates();
            let (index, first) = candidates.next()?;
            candidates.all(|(_, other)| other.wiring.get(point) == first.wiring.get(point)).then_some(index as u8)
        };
        self.settled = (0..self.device.model.points.len()).map(agreed).collect();
    }

    fn verdict_under(&self, check: &Check, layout: &Layout) -> Verdict {
        let coding = |point: usize| layout.wiring.get(point)?.read.as_ref();
        check.evaluate(self.device.unit, &self.device.model.points, &self.image, coding)
    }

    /// Answers open questions and runs the checks, on what the image holds now.
    pub fn review(&mut self) {
        let model = self.device.model.clone();
        for index in 0..model.questions.len() {
            self.try_to_answer(index);
        }
        self.told_of_questions = true;
        for (index, check) in model.checks.iter().enumerate() {
            // While several layouts are possible, only what is true of them all counts.
            let mut verdicts = self.candidates().map(|(_, layout)| self.verdict_under(check, layout));
            let first = verdicts.next().unwrap_or_default();
            let is_unanimous = verdicts.all(|other| std::mem::discriminant(&other) == std::mem::discriminant(&first));
            drop(verdicts);
            // The last verdict stands while there is no new one, except a failure that may have been a load step.
            let is_unproved =
                |standing: &Standing| (1..STRIKES).contains(&standing.strikes) && standing.verdict != Verdict::Holds;
            if is_unanimous && (first != Verdict::Undecided || self.standings.get(index).is_some_and(is_unproved)) {
                self.record(index, check, first);
            }
        }
    }

    fn try_to_answer(&mut self, index: usize) -> Option<()> {
        let model = self.device.model.clone();
        let question = model.questions.get(index).filter(|_| self.answers.get(index) == Some(&None))?;
        let is_proved = |layout: &Layout| {
            let checks = model.checks.iter().filter(|check| check.chooses == Some(index));
            let verdicts: Vec<_> = checks.map(|check| self.verdict_under(check, layout)).collect();
            verdicts.contains(&Verdict::Holds) && !verdicts.iter().any(|verdict| matches!(verdict, Verdict::Fails(_)))
        };
        let proved = self.candidates().filter(|(_, layout)| is_proved(layout));
        let proved: Vec<usize> = proved.filter_map(|(_, layout)| layout.answers.get(index).copied()).collect();
        match proved.first().filter(|first| proved.iter().all(|other| other == *first)) {
            Some(&answer) => {
                let variant = question.variants.get(answer)?;
                self.notices.push(Notice::Fine(format!("its {} is the variant `{variant}`", question.name)));
                *self.answers.get_mut(index)? = Some(answer);
                self.narrow();
            }
            None if !self.told_of_questions => {
                self.notices.push(Notice::Trouble(format!(
                    "its {} cannot be told from the readings yet, so what depends on it is null; \
                     if you know it, set {}",
                    question.name,
                    variant_advice(&question.variants)
                )));
            }
            None => {}
        }
        Some(())
    }

    fn record(&mut self, index: usize, check: &Check, verdict: Verdict) -> Option<()> {
        let is_measured = |point: &usize| self.point(*point).is_some_and(|point| point.category != Category::Config);
        let stamps =
            check.operands().filter(is_measured).filter_map(|point| self.image.stamp(self.coding(point)?.span));
        let oldest = stamps.min();
        let standing = self.standings.get_mut(index)?;
        let was_failing = matches!(standing.verdict, Verdict::Fails(_));
        let Verdict::Fails(evidence) = &verdict else {
            *standing = Standing { verdict, ..Standing::default() };
            self.notices.extend(was_failing.then(|| Notice::Fine(format!("check `{}` no longer fails", check.name))));
            return Some(());
        };
        if matches!(check.rule, Rule::Balance { .. }) {
            if oldest.is_none_or(|oldest| oldest > standing.struck_at) {
                (standing.strikes, standing.struck_at) =
                    (standing.strikes.saturating_add(1), self.image.newest_stamp());
            }
            if standing.verdict == Verdict::Holds && standing.strikes < STRIKES {
                return Some(());
            }
        }
        let matters = check.affects.contains(&true);
        if !was_failing {
            self.notices.push(Notice::Trouble(format!(
                "check `{name}` fails: {evidence}{}. {} To go without it, set skip_checks = [\"{name}\"]",
                if matters { "; what depends on it is neither published nor written" } else { "" },
                check.hint.as_deref().unwrap_or("Is this the right profile for this meter?"),
                name = check.name
            )));
        }
        standing.verdict = verdict;
        if matters && self.answers.get_mut(check.chooses?)?.take().is_some() {
            self.narrow();
        }
        Some(())
    }
}

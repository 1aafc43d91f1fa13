//! One named value of a meter, apart from where it sits on the wire.

use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;

use super::class::Class;
use super::formula::Formula;
use crate::document::Id;

/// Who may write a point, from least to most protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    #[default]
    Open,
    /// Remote commands need the point in the device's `allow`.
    Guarded,
    /// Never by a remote command: a mistake would cut the meter off.
    Local,
    ReadOnly,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Category {
    #[default]
    Primary,
    /// A setting: it seldom changes, so it is seldom read.
    Config,
    Diagnostic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Number {
        min: Option<Decimal>,
        max: Option<Decimal>,
    },
    OnOff,
    /// Raw values and their names. Several raw values may share a name.
    Choice(Vec<(i128, Arc<str>)>),
    Text,
    /// A button that sets these counters, by index, to zero.
    Action {
        clears: Vec<usize>,
    },
}

/// One named value of a meter, such as `voltage_l1` or `relay_1`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Point {
    pub name: Id,
    pub label: String,
    pub kind: Kind,
    pub unit: Option<String>,
    pub class: Option<Class>,
    pub category: Category,
    pub precision: Option<u32>,
    /// It only rises, unless it is cleared.
    pub is_counter: bool,
    /// A counter that never starts again by itself, unlike a daily one.
    pub is_lifetime: bool,
    /// The points, by index, whose values multiply this one.
    pub scale_by: Vec<usize>,
    /// How it is worked out, if it has no register.
    pub formula: Option<Formula>,
    /// Every point that `scale_by` or `formula` leads to, directly or through others.
    pub sources: Vec<usize>,
    /// It is enabled only on request.
    pub is_detail: bool,
    /// Its text is a date and time.
    pub is_clock: bool,
    /// The circuit that it measures, on a meter that has several.
    pub circuit: Option<u16>,
    pub access: Access,
    /// It is never read: its value is always unknown, and the meter's acknowledgement is all that proves a write.
    pub write_only: bool,
    pub interval: Option<Duration>,
    /// A point that is not enabled is neither published nor written, and read only if a check needs it.
    pub enabled: bool,
    pub enabled_by_default: bool,
}

impl Point {
    pub fn is_in_state(&self) -> bool {
        self.enabled && !matches!(self.kind, Kind::Action { .. })
    }

    /// Its label without the "Circuit 2" in front.
    pub fn label_in_circuit(&self) -> String {
        let rest = self.circuit.and_then(|number| self.label.strip_prefix(&format!("Circuit {number} ")));
        let mut letters = rest.unwrap_or_default().chars();
        letters.next().map_or(self.label.clone(), |first| first.to_uppercase().chain(letters).collect())
    }

    pub fn is_unused_detail(&self) -> bool {
        self.is_detail && !self.enabled
    }

    pub fn is_read_as_often_as(&self, other: &Self) -> bool {
        let is_setting = |point: &Self| point.category == Category::Config;
        self.interval == other.interval && is_setting(self) == is_setting(other)
    }

    /// The points that its `scale_by` or `formula` names.
    pub fn inputs(&self) -> Vec<usize> {
        self.formula.iter().flat_map(Formula::points).chain(self.scale_by.iter().copied()).collect()
    }

    /// The result of its formula, if that is within its range.
    pub fn computed(&self, number: &dyn Fn(usize) -> Option<Decimal>) -> Option<Decimal> {
        let Kind::Number { min, max } = self.kind else { return None };
        let result = self.formula.as_ref()?.evaluate(number)?;
        (min.is_none_or(|min| result >= min) && max.is_none_or(|max| result <= max)).then_some(result)
    }

    /// The names of a choice's options, each once.
    pub fn options(&self) -> Vec<&str> {
        let Kind::Choice(options) = &self.kind else { return Vec::new() };
        options.iter().map(|(_, name)| &**name).collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    /// What the points in `scale_by` multiply this one by, given a way to their values.
    pub fn factor(&self, number: impl Fn(usize) -> Option<Decimal>) -> Option<Decimal> {
        // A ratio of 0 is a meter that has not loaded its settings, and no reason to publish zeros.
        let multiply =
            |product: Decimal, &index| product.checked_mul(number(index).filter(|n: &Decimal| !n.is_zero())?);
        self.scale_by.iter().try_fold(Decimal::ONE, multiply)
    }

    /// How many V, A, W, var, VA, Wh or varh its unit is.
    pub fn magnitude(&self) -> f64 {
        super::class::magnitude(self.unit.as_deref().unwrap_or_default())
    }
}

/// A point's number, with its factors or by its formula. `held` gives the number in a point's own registers.
pub fn number_of(points: &[Point], index: usize, held: &dyn Fn(usize) -> Option<Decimal>) -> Option<Decimal> {
    let (point, other) = (points.get(index)?, |other| number_of(points, other, held));
    match &point.formula {
        Some(_) => point.computed(&other),
        None if point.scale_by.is_empty() => held(index),
        None => held(index)?.checked_mul(point.factor(other)?),
    }
}

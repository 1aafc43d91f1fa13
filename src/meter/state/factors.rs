//! Values that are multiplied by other points (`scale_by`). A value and a factor from different reads belong together
//! only if the factor was the same before and after the value was read.

use super::MeterState;
use crate::meter::model::Model;
use crate::meter::point::{Category, Point};
use crate::meter::value::Value;
use crate::modbus::Span;

/// What is missing before a value can be multiplied by one of its factors.
#[derive(PartialEq, Eq)]
enum Missing {
    Nothing,
    /// A further read of the factor.
    Factor,
    /// The factor is newer than the value, so both must be read again.
    ValueAndFactor,
}

/// Each polled value with each of its factors. Among the inputs of a formula, the settings count as factors.
pub(super) fn pairs(model: &Model) -> Vec<(usize, usize)> {
    let has = |index: &usize, test: fn(&Point) -> bool| model.points.get(*index).is_some_and(test);
    let mut pairs = Vec::new();
    for (index, point) in model.points.iter().enumerate().filter(|(i, p)| !p.sources.is_empty() && model.is_polled(*i))
    {
        let sources = point.sources.iter().copied().filter(|source| has(source, |source| source.formula.is_none()));
        let (factors, values): (Vec<_>, Vec<_>) = match point.formula {
            Some(_) => sources.partition(|source| has(source, |source| source.category == Category::Config)),
            None => (sources.collect(), vec![index]),
        };
        pairs.extend(values.iter().flat_map(|value| factors.iter().map(|factor| (*value, *factor))));
    }
    pairs
}

impl MeterState {
    fn missing(&self, point: usize, factor: usize) -> Option<Missing> {
        let value_read = self.stamp(point)?;
        let Some(factor_read) = self.stamp(factor) else { return Some(Missing::ValueAndFactor) };
        // If that is not known, the factor counts as changed, and the product is withheld.
        let unchanged_since = self.registers.unchanged_since(self.coding(factor)?.span).unwrap_or(u64::MAX);
        let is_confirmed_setting = match self.is_overheard {
            // Some masters read a ratio only once, when they start.
            true => self.point(factor)?.category == Category::Config,
            false => self.is_setting(factor, point) && factor_read > unchanged_since,
        };
        Some(if factor_read == value_read {
            Missing::Nothing
        } else if unchanged_since > value_read {
            Missing::ValueAndFactor
        } else if factor_read > value_read || is_confirmed_setting {
            Missing::Nothing
        } else {
            Missing::Factor
        })
    }

    /// A factor that is read less often than its value is a setting: two reads that agree stand until the next.
    fn is_setting(&self, factor: usize, point: usize) -> bool {
        let interval = |point: usize| self.point(point).map(|point| self.device.interval_of(point));
        interval(factor) > interval(point)
    }

    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.scaled.iter().copied()
    }

    /// The factors that `reads` would not get before their values. The last reading is too long ago to count as
    /// before, as a factor may have changed and changed back since.
    pub fn factors_to_read_first(&self, reads: &[Span]) -> Vec<Span> {
        let comes_late = |(point, factor): (usize, usize)| {
            let (value, factor) = (self.readable_span(point)?, self.readable_span(factor)?);
            let up_to_value = reads.get(..=reads.iter().position(|read| read.contains(value))?)?;
            (!up_to_value.iter().any(|read| read.contains(factor))).then_some(factor)
        };
        self.pairs().filter(|(point, factor)| !self.is_setting(*factor, *point)).filter_map(comes_late).collect()
    }

    /// For a read that was made before a hold-up. Its factors may have changed and changed back since, so they no
    /// longer count as read before a value.
    pub fn forget_factors_in(&mut self, read: Span) {
        let is_apart = |(point, factor): &(usize, usize)| {
            !self.is_setting(*factor, *point) && self.stamp(*point) != self.stamp(*factor)
        };
        let factors = self.pairs().filter(is_apart).filter_map(|(_, factor)| self.readable_span(factor));
        for span in factors.filter(|span| read.contains(*span)).collect::<Vec<_>>() {
            self.registers.forget(span);
        }
    }

    /// Each value and factor that do not belong together yet.
    fn unsure_pairs(&self) -> impl Iterator<Item = (usize, usize, Missing)> {
        let judged = self.pairs().filter_map(|(point, factor)| Some((point, factor, self.missing(point, factor)?)));
        judged.filter(|(.., missing)| *missing != Missing::Nothing)
    }

    pub(super) fn withhold_unsure_products(&self, values: &mut [Option<Value>]) {
        for (point, ..) in self.unsure_pairs() {
            if let Some(value) = values.get_mut(point) {
                *value = None;
            }
        }
    }

    /// The values and the factors to read again.
    pub(super) fn unsure_products(&self) -> (Vec<usize>, Vec<usize>) {
        let (mut values, mut factors) = (Vec::new(), Vec::new());
        for (point, factor, missing) in self.unsure_pairs() {
            if self.readable_span(factor).is_some() {
                values.extend((missing == Missing::ValueAndFactor).then_some(point));
                factors.push(factor);
            }
        }
        (values, factors)
    }
}

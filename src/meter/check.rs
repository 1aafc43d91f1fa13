//! Facts that hold on a model when it is decoded rightly.

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use wildmatch::WildMatch;

use super::coding::Coding;
use super::point::{Kind, Point, number_of};
use super::registers::RegisterCache;
use super::value::Value;
use super::value::approximate;
use crate::document::Id;

/// The addresses that a device can have as its own. Others reach whichever device hears them.
const OWN_ADDRESSES: std::ops::RangeInclusive<u8> = 1..=247;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Product,
    Sum,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Rule {
    /// The point holds the address that the meter answers to.
    IsAddress,
    /// It is undecided while the point's size is `above` or less.
    Within {
        ranges: Vec<(Decimal, Decimal)>,
        above: Option<f64>,
    },
    Outside(Vec<(Decimal, Decimal)>),
    /// The point's text fits this glob.
    Matches(String),
    /// The point is about the product or sum of others, in base units, or any amount above it with `at_least`.
    /// With `at_most`, being far below it tells nothing. With `reactive`, the point counts as the apparent power
    /// of the two.
    /// Too little load to tell: a side is 0, or neither exceeds `above`.
    Balance {
        operation: Operation,
        of: Vec<usize>,
        tolerance: f64,
        above: f64,
        at_least: bool,
        at_most: bool,
        reactive: Option<usize>,
    },
}

/// A fact that holds when the meter is decoded rightly, such as that the frequency is near 50 or 60 Hz.
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub name: Id,
    pub point: usize,
    pub rule: Rule,
    /// The index of the variant group in which this check chooses.
    pub chooses: Option<usize>,
    /// For each point, whether it depends on this check.
    pub affects: Vec<bool>,
    /// Values wait for it, and it fails if its registers are missing.
    pub required: bool,
    /// It is about what the meter is, such as its address or model code, and not about a measurement.
    pub identifies: bool,
    pub hint: Option<String>,
}

/// The result of one check on the registers read so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Undecided,
    Holds,
    /// With the evidence.
    Fails(String),
    /// This unit lacks a register that the check needs, and may do so.
    Void,
}

impl Verdict {
    pub fn evidence(&self) -> Option<&str> {
        if let Self::Fails(evidence) = self { Some(evidence) } else { None }
    }
}

impl Check {
    pub fn operands(&self) -> impl Iterator<Item = usize> + '_ {
        let (others, reactive) = match &self.rule {
            Rule::Balance { of, reactive, .. } => (of.as_slice(), *reactive),
            _ => (&[][..], None),
        };
        [self.point].into_iter().chain(others.iter().copied()).chain(reactive)
    }

    /// The same check with little slack. A tolerance that lets odd loads pass lets wrong scales pass too.
    pub fn tightened(&self) -> Self {
        const TOLERANCE: f64 = 0.25;
        let mut check = self.clone();
        if let Rule::Balance { tolerance, at_least, .. } = &mut check.rule {
            (*tolerance, *at_least) = (tolerance.min(TOLERANCE), false);
        }
        check
    }

    pub fn affects(&self, point: usize) -> bool {
        self.affects.get(point) == Some(&true)
    }

    pub fn evaluate<'a>(
        &self,
        unit: u8,
        points: &[Point],
        registers: &RegisterCache,
        coding: impl Fn(usize) -> Option<&'a Coding>,
    ) -> Verdict {
        let inputs_of = |index: usize| points.get(index).filter(|point| point.formula.is_some()).map(|p| &p.sources);
        let mut needed =
            self.operands().chain(self.operands().filter_map(inputs_of).flatten().copied()).filter_map(&coding);
        if !registers.lacks_nothing()
            && let Some(missing) = needed.find(|coding| registers.lacks(coding.span))
        {
            let evidence = format!("the meter has no {}", missing.span);
            return if self.required { Verdict::Fails(evidence) } else { Verdict::Void };
        }
        let words = |index| coding(index).and_then(|coding| Some((coding, registers.words(coding.span)?)));
        let held = |index| words(index).and_then(|(coding, words)| coding.number(words));
        let number = |index: usize| number_of(points, index, &held);
        let covers =
            |ranges: &[(Decimal, Decimal)], found| ranges.iter().any(|(low, high)| (*low..=*high).contains(&found));
        let in_base_units = |index| Some(approximate(number(index)?).abs() * points.get(index)?.magnitude());
        let verdict = || {
            let name = &points.get(self.point)?.name;
            let fails = |evidence: String| Verdict::Fails(format!("{name} is {evidence}"));
            Some(match &self.rule {
                Rule::IsAddress => match number(self.point)? {
                    found if found == unit.into() => Verdict::Holds,
                    found
                        if !OWN_ADDRESSES.contains(&unit)
                            && found.to_u8().is_some_and(|own| OWN_ADDRESSES.contains(&own)) =>
                    {
                        Verdict::Holds
                    }
                    found => fails(format!("{found}, but the meter answers to address {unit}")),
                },
                Rule::Within { above: Some(above), .. } if in_base_units(self.point)? <= *above => Verdict::Undecided,
                Rule::Within { ranges, .. } | Rule::Outside(ranges) => match number(self.point)? {
                    found if covers(ranges, found) == matches!(self.rule, Rule::Within { .. }) => Verdict::Holds,
                    found => fails(format!("{}, which this model cannot show", found.normalize())),
                },
                Rule::Matches(glob) => match words(self.point).map(|(c, words)| c.decode(&Kind::Text, words))? {
                    Some(Value::Text(text)) if WildMatch::new(glob).matches(&text) => Verdict::Holds,
                    _ => fails(format!("not {glob:?}")),
                },
                Rule::Balance { operation, of, tolerance, above, at_least, at_most, reactive } => {
                    let found = in_base_units(self.point)?.hypot(reactive.map_or(Some(0.0), in_base_units)?);
                    let others = of.iter().map(|&index| in_base_units(index));
                    let (expected, sign): (f64, _) = match operation {
                        Operation::Product => (others.product::<Option<_>>()?, " × "),
                        Operation::Sum => (others.sum::<Option<_>>()?, " + "),
                    };
                    if found.min(expected) == 0.0 || found.max(expected) <= *above {
                        Verdict::Undecided
                    } else if found.max(expected) / found.min(expected) <= 1.0 + tolerance
                        || *at_least && found > expected
                    {
                        Verdict::Holds
                    } else if *at_most && found < expected {
                        Verdict::Undecided
                    } else {
                        let names: Vec<_> = of.iter().filter_map(|&i| Some(points.get(i)?.name.as_str())).collect();
                        fails(format!("{:.4} times {}", found / expected, names.join(sign)))
                    }
                }
            })
        };
        verdict().unwrap_or_default()
    }
}

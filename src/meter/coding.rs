//! How a value is laid out in registers.
//!
//! What runs for every value is marked `inline(always)`, as a release is optimised for size and would make calls of it.

use std::sync::Arc;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::clock::{self, ClockLayout};
use super::encoding::{Bits, Encoding};
use super::point::Kind;
use super::value::Value;
use crate::modbus::Span;

/// The wire order of a 32-bit value whose bytes, most significant first, are a b c d.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    #[serde(alias = "ABCD")]
    Abcd,
    #[serde(alias = "CDAB")]
    Cdab,
    #[serde(alias = "BADC")]
    Badc,
    #[serde(alias = "DCBA")]
    Dcba,
}

impl Order {
    pub const ALL: [Self; 4] = [Self::Abcd, Self::Cdab, Self::Badc, Self::Dcba];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|order| order.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Abcd => "abcd",
            Self::Cdab => "cdab",
            Self::Badc => "badc",
            Self::Dcba => "dcba",
        }
    }

    /// One register between wire order and its meaning, in either direction.
    pub fn word(self, word: u16) -> u16 {
        if matches!(self, Self::Badc | Self::Dcba) { word.swap_bytes() } else { word }
    }

    fn low_word_first(self) -> bool {
        matches!(self, Self::Cdab | Self::Dcba)
    }

    #[inline(always)]
    fn join(self, words: &[u16]) -> u64 {
        let append = |bits: u64, word: &u16| bits << 16 | u64::from(self.word(*word));
        match (words, self.low_word_first()) {
            ([word], _) => append(0, word),
            ([high, low], false) | ([low, high], true) => append(append(0, high), low),
            (_, false) => words.iter().fold(0, append),
            (_, true) => words.iter().rev().fold(0, append),
        }
    }

    fn split(self, bits: u64, count: u16) -> Vec<u16> {
        let words = (0..count.min(4)).map(|index| self.word((bits >> (16 * index)) as u16));
        if self.low_word_first() { words.collect() } else { words.rev().collect() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Unsigned,
    Signed,
    Float,
    Text,
}

/// The raw values of something that is on or off, where those are not just 0 and the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct States {
    pub on: Vec<u64>,
    pub off: Vec<u64>,
}

/// Turns the registers of one value into a number, text or flag, and back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coding {
    pub span: Span,
    pub format: Format,
    pub order: Order,
    /// The lowest of the value's bits within the registers.
    pub shift: u32,
    /// How many bits it has: 1 to 64.
    pub width: u32,
    pub scale: Decimal,
    pub offset: Decimal,
    /// Raw bit patterns that mean "no value".
    pub no_value: Vec<u64>,
    pub encoding: Option<Encoding>,
    pub states: Option<States>,
    /// If not empty, the number that each raw value stands for.
    pub lookup: Vec<(i128, Decimal)>,
    /// Makes a text a date and time.
    pub clock: Option<ClockLayout>,
}

impl Coding {
    /// A value that fills `span`, as it is.
    pub fn plain(span: Span, format: Format, order: Order) -> Self {
        let width = if span.table().holds_bits() { 1 } else { 16 * u32::from(span.word_count().min(4)) };
        let (scale, offset) = (Decimal::ONE, Decimal::ZERO);
        let (no_value, encoding, states, lookup, clock) = Default::default();
        Self { span, format, order, shift: 0, width, scale, offset, no_value, encoding, states, lookup, clock }
    }

    /// Whether other values live in the same registers.
    pub fn is_shared(&self) -> bool {
        self.format != Format::Text
            && !self.span.table().holds_bits()
            && self.width < 16 * u32::from(self.span.word_count())
    }

    pub(super) fn mask(&self) -> u64 {
        u64::MAX >> (64 - self.width.clamp(1, 64))
    }

    #[inline(always)]
    fn bits(&self, words: &[u16]) -> Option<u64> {
        let bits = self.order.join(words) >> self.shift & self.mask();
        self.no_value.iter().all(|no_value| *no_value != bits).then_some(bits)
    }

    /// The scaled number, whatever range or options its point has.
    #[inline(always)]
    pub fn number(&self, words: &[u16]) -> Option<Decimal> {
        let scale = self.scale.unpack();
        let only_moves_the_point = (scale.hi, scale.mid, scale.lo, scale.negative) == (0, 0, 1, false);
        if !only_moves_the_point || !self.offset.is_zero() || self.encoding.is_some() || !self.lookup.is_empty() {
            return self.converted(words);
        }
        // That is most values, and they need no arithmetic.
        match (self.format, self.width) {
            (Format::Float, 32) if scale.scale == 0 => shortest_decimal(f32::from_bits(self.bits(words)? as u32)),
            (Format::Unsigned | Format::Signed, width @ ..=32) => {
                let integer =
                    Bits { bits: self.bits(words)?, width, is_signed: self.format == Format::Signed }.integer();
                let decimals = if integer == 0 { 0 } else { scale.scale };
                Some(Decimal::from_parts(integer.unsigned_abs() as u32, 0, 0, integer < 0, decimals))
            }
            _ => self.converted(words),
        }
    }

    fn converted(&self, words: &[u16]) -> Option<Decimal> {
        let mut raw = self.raw(words)?;
        if !self.lookup.is_empty() {
            (_, raw) = *self.lookup.iter().find(|(code, _)| raw.is_integer() && raw.to_i128() == Some(*code))?;
        }
        let number = self.scaled(raw)?;
        self.encoding.map_or(Some(number), |encoding| encoding.value(number))
    }

    fn raw(&self, words: &[u16]) -> Option<Decimal> {
        let bits = self.bits(words)?;
        // A float's shortest text is what the meter means: 230.1, not 230.100006.
        Some(match (self.format, self.width) {
            (Format::Text, _) => return None,
            (Format::Float, 32) => shortest_decimal(f32::from_bits(bits as u32))?,
            (Format::Float, _) => f64::from_bits(bits).to_string().parse().ok()?,
            (format, width) => Encoding::raw(self.encoding, Bits { bits, width, is_signed: format == Format::Signed })?,
        })
    }

    fn scaled(&self, raw: Decimal) -> Option<Decimal> {
        let product = raw.checked_mul(self.scale)?;
        if self.offset.is_zero() { Some(product) } else { product.checked_add(self.offset) }
    }

    pub fn decode(&self, kind: &Kind, words: &[u16]) -> Option<Value> {
        let mut value = None;
        self.decode_into(&mut value, kind, words);
        value
    }

    /// As `decode`, into a `value` that is `None` so far. Moving a value to its place costs as much as decoding it.
    #[inline(always)]
    pub fn decode_into(&self, value: &mut Option<Value>, kind: &Kind, words: &[u16]) {
        match kind {
            Kind::Number { min, max } => {
                if let Some(number) = self.number(words)
                    && min.is_none_or(|min| number >= min)
                    && max.is_none_or(|max| number <= max)
                {
                    value.get_or_insert_with(|| Value::Number(number));
                }
            }
            Kind::OnOff => {
                if let Some(is_on) = self.is_on(words) {
                    value.get_or_insert_with(|| Value::Bool(is_on));
                }
            }
            Kind::Choice(options) => *value = self.choice(options, words).map(Value::Text),
            Kind::Text => *value = self.text(words).map(Value::Text),
            Kind::Action { .. } => {}
        }
    }

    #[inline(always)]
    fn is_on(&self, words: &[u16]) -> Option<bool> {
        match (self.bits(words)?, &self.states) {
            (bits, None) => Some(bits != 0),
            (bits, Some(States { on, off })) => (on.contains(&bits) || off.contains(&bits)).then(|| on.contains(&bits)),
        }
    }

    fn choice(&self, options: &[(i128, Arc<str>)], words: &[u16]) -> Option<Arc<str>> {
        let raw = self.raw(words).filter(Decimal::is_integer)?.to_i128()?;
        options.iter().find(|(option, _)| *option == raw).map(|(_, name)| name.clone())
    }

    fn text(&self, words: &[u16]) -> Option<Arc<str>> {
        let bytes = words.iter().flat_map(|word| self.order.word(*word).to_be_bytes());
        if let Some(layout) = &self.clock {
            return Some(layout.decode(&bytes.collect::<Vec<_>>())?.to_string().into());
        }
        let text = String::from_utf8(bytes.skip_while(|&b| b == 0).take_while(|&b| b != 0).collect()).ok()?;
        let text = text.trim();
        (!text.is_empty() && !text.contains(char::is_control)).then(|| text.into())
    }

    /// The distance between two neighbouring values. A float has none.
    pub fn step(&self) -> Option<Decimal> {
        let is_floating = self.format == Format::Float || self.encoding == Some(Encoding::ExponentByte);
        (!is_floating).then(|| self.scale.abs().normalize())
    }

    /// The most bytes that a command for this text can have. A time may come with a fraction and an offset.
    pub fn longest_text(&self) -> usize {
        if self.clock.is_some() { 2 * clock::EXAMPLE.len() } else { self.span.byte_count() }
    }

    /// The lowest and highest number that can be written to a point of this kind.
    pub fn range(&self, kind: &Kind) -> (Decimal, Decimal) {
        // Above this, a JSON reader that uses doubles loses digits.
        const LARGEST: i128 = 1 << 53;
        let mask = i128::from(self.mask());
        let (low, high) = match self.format {
            Format::Float => (-LARGEST, LARGEST),
            Format::Signed => (-mask / 2 - 1, mask / 2),
            Format::Unsigned | Format::Text => (0, mask),
        };
        let [one, other] =
            [low, high].map(|raw| self.scaled(Decimal::from(raw.clamp(-LARGEST, LARGEST) as i64)).unwrap_or_default());
        let (low, high) = (one.min(other), one.max(other));
        let Kind::Number { min, max } = kind else { return (low, high) };
        (min.map_or(low, |min| min.max(low)).normalize(), max.map_or(high, |max| max.min(high)).normalize())
    }

    /// The registers that hold `value`, with every other bit as in `current`. `None` if it cannot be held exactly.
    pub fn encode(&self, kind: &Kind, value: &Value, current: &[u16]) -> Option<Vec<u16>> {
        let bits = match (kind, value) {
            (Kind::OnOff, Value::Bool(on)) => match &self.states {
                Some(states) => *(if *on { &states.on } else { &states.off }).first()?,
                None => u64::from(*on),
            },
            (Kind::Choice(options), Value::Text(name)) => {
                let (raw, _) = options.iter().find(|(_, option)| option == name)?;
                self.pattern(Decimal::try_from_i128_with_scale(*raw, 0).ok()?)?
            }
            (Kind::Text, Value::Text(text)) => return self.encode_text(text),
            (Kind::Number { .. }, Value::Number(number)) => {
                let (low, high) = self.range(kind);
                let raw = (low..=high).contains(number).then_some(number)?.checked_sub(self.offset)?;
                self.pattern(raw.checked_div(self.scale)?)?
            }
            _ => return None,
        } & self.mask();
        let others = self.order.join(current) & !(self.mask() << self.shift);
        (!self.no_value.contains(&bits)).then(|| self.order.split(others | bits << self.shift, self.span.word_count()))
    }

    fn pattern(&self, raw: Decimal) -> Option<u64> {
        Some(match (self.format, self.width) {
            (Format::Float, 32) => raw.to_string().parse::<f32>().ok()?.to_bits().into(),
            (Format::Float, _) => raw.to_string().parse::<f64>().ok()?.to_bits(),
            _ => Encoding::pattern(self.encoding, raw, self.width)?,
        })
    }

    fn encode_text(&self, text: &str) -> Option<Vec<u16>> {
        let mut bytes = match &self.clock {
            Some(layout) => layout.encode(clock::parse(text)?)?,
            None => text.as_bytes().to_vec(),
        };
        let fits = bytes.len() <= self.span.byte_count() && !text.is_empty() && !text.contains(char::is_control);
        bytes.resize(self.span.byte_count(), 0);
        fits.then(|| bytes.as_chunks().0.iter().map(|pair| self.order.word(u16::from_be_bytes(*pair))).collect())
    }
}

/// The number with the fewest digits that gives this float. `None` if it is not finite, or too large.
fn shortest_decimal(float: f32) -> Option<Decimal> {
    // Within these bounds, the arithmetic below is exact enough, and far quicker than going through text.
    const MOST_DECIMALS: u32 = 10;
    const LARGEST: f32 = (1 << 20) as f32;
    let (size, mut power_of_ten) = (float.abs(), 1.0);
    if size < LARGEST {
        for decimals in 0..=MOST_DECIMALS {
            let digits = (f64::from(size) * power_of_ten + 0.5) as i64;
            if (digits as f64 / power_of_ten) as f32 == size {
                return Some(Decimal::new(if float < 0.0 { -digits } else { digits }, decimals));
            }
            power_of_ten *= 10.0;
        }
    }
    float.to_string().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_way_to_a_number_gives_what_the_arithmetic_gives() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let format = random.choice([Format::Unsigned, Format::Signed, Format::Float]).unwrap();
            let count = random.choice([2, 4, if format == Format::Float { 2 } else { 1 }]).unwrap();
            let span = Span::new(crate::modbus::Table::Holding, 0, count).unwrap();
            let mut coding = Coding::plain(span, format, random.choice(Order::ALL).unwrap());
            coding.scale = Decimal::new(random.choice([1, 1, 1, -1, 10]).unwrap(), random.u32(..4));
            if format != Format::Float && random.bool() {
                (coding.shift, coding.width) = (random.u32(..8), random.u32(1..=8));
            }
            let word = |_| [0, 0x8000, 0xFFFF, random.u16(..)][random.usize(..4)];
            let words: Vec<u16> = (0..count).map(word).collect();
            assert_eq!(coding.number(&words), coding.converted(&words), "{coding:?} {words:?}");
        }
    }

    #[test]
    fn a_float_gives_the_number_that_the_standard_library_prints_for_it() {
        let near_powers_of_two = (0..512).flat_map(|exponent: u32| [0, 1, 0x7F_FFFF].map(|low| exponent << 23 | low));
        let quarters = (0..2000).map(|n| (262_144.0 + n as f32 * 391.0625).to_bits());
        for bits in (0..=u32::MAX).step_by(20_011).chain(near_powers_of_two).chain(quarters) {
            let float = f32::from_bits(bits);
            assert_eq!(shortest_decimal(float), float.to_string().parse().ok(), "{bits:08X}");
        }
    }
}

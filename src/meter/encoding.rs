//! Numbers that are not held in plain binary.

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

/// No meter scales by more, so a larger exponent is a misread.
const LARGEST_EXPONENT: u64 = 12;
const MANTISSA_BITS: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Encoding {
    /// A power factor from -2 to 2, folded back at 1 and -1 so that it also tells the quadrant.
    FourQuadrant,
    /// An exponent: the value is 10 to the power of the scaled number.
    PowerOfTen,
    /// The top byte is a signed power of ten, and the other three are the number that it multiplies.
    ExponentByte,
    /// Each four bits are one decimal digit.
    Bcd,
    /// Each register holds four decimal digits.
    #[serde(rename = "base-10000")]
    Base10000,
}

/// A value's bits, and how they are typed.
#[derive(Clone, Copy)]
pub struct Bits {
    pub bits: u64,
    pub width: u32,
    pub is_signed: bool,
}

impl Bits {
    pub fn integer(self) -> i128 {
        let is_negative = self.is_signed && self.bits >> (self.width - 1) & 1 == 1;
        i128::from(self.bits) - if is_negative { 1 << self.width } else { 0 }
    }

    /// The groups of `width` bits, most significant first.
    fn digits(self, width: u32, is_signed: bool) -> impl Iterator<Item = i128> {
        let digit = move |place| Self { bits: self.bits >> (place * width) & ((1 << width) - 1), width, is_signed };
        (0..self.width.div_ceil(width)).rev().map(move |place| digit(place).integer())
    }
}

impl Encoding {
    /// The number that these bits stand for, before it is scaled. `None` if they are no valid code.
    pub fn raw(encoding: Option<Self>, bits: Bits) -> Option<Decimal> {
        let in_base = |base: i128, width, is_signed| {
            let append = |number: i128, digit: i128| (digit.abs() < base).then(|| number * base + digit);
            bits.digits(width, is_signed).try_fold(0, append)
        };
        let whole = |number: i128| Decimal::try_from_i128_with_scale(number, 0).ok();
        match encoding {
            Some(Self::Bcd) => whole(in_base(10, 4, false)?),
            Some(Self::Base10000) => whole(in_base(10_000, 16, bits.is_signed)?),
            Some(Self::ExponentByte) => {
                let mantissa = Bits { bits: bits.bits & ((1 << MANTISSA_BITS) - 1), width: MANTISSA_BITS, ..bits };
                whole(mantissa.integer())?.checked_mul(power_of_ten(((bits.bits >> MANTISSA_BITS) as i8).into())?)
            }
            Some(Self::FourQuadrant | Self::PowerOfTen) | None => whole(bits.integer()),
        }
    }

    /// The value that a scaled number stands for.
    pub fn value(self, number: Decimal) -> Option<Decimal> {
        match self {
            Self::FourQuadrant if number.abs() > Decimal::TWO => None,
            Self::FourQuadrant if number > Decimal::ONE => Some(Decimal::TWO - number),
            Self::FourQuadrant if number < -Decimal::ONE => Some(-Decimal::TWO - number),
            Self::PowerOfTen => power_of_ten(number.is_integer().then_some(number)?.to_i64()?),
            _ => Some(number),
        }
    }

    /// The reverse of `raw`, for the simulator.
    pub fn pattern(encoding: Option<Self>, raw: Decimal, width: u32) -> Option<u64> {
        let whole = || raw.is_integer().then_some(raw)?.to_i128();
        let in_base = |base: i128, digit_width: u32| {
            let digit = |place| Some((whole()? / base.pow(place) % base) as u64 & ((1 << digit_width) - 1));
            (0..width / digit_width).map(|place| Some(digit(place)? << (place * digit_width))).sum()
        };
        match encoding {
            Some(Self::Bcd) => in_base(10, 4),
            Some(Self::Base10000) => in_base(10_000, 16),
            Some(Self::ExponentByte) => {
                let rounded = raw.round_sf(6)?.normalize();
                let exponent = u64::from((rounded.scale() as u8).wrapping_neg());
                Some(exponent << MANTISSA_BITS | rounded.mantissa() as u64 & ((1 << MANTISSA_BITS) - 1))
            }
            Some(Self::FourQuadrant | Self::PowerOfTen) | None => Some(whole()? as u64),
        }
    }
}

fn power_of_ten(exponent: i64) -> Option<Decimal> {
    let places = Some(exponent.unsigned_abs()).filter(|places| *places <= LARGEST_EXPONENT)? as u32;
    Some(if exponent < 0 { Decimal::new(1, places) } else { Decimal::from(10_u64.pow(places)) })
}

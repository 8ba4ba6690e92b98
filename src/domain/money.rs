//! Amounts as integers of 10^-7, written as decimal strings.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const DECIMALS: usize = 7;
const UNITS_PER_WHOLE: u64 = 10_000_000;

/// Parsing accepts no sign; only a ledger entry shows a negative amount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Money(i64);

/// The part of a list price that is taken off, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Money")]
pub struct Discount(Money);

/// An amount that is read with an optional `-` or `+`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SignedMoney(pub Money);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MoneyError {
    #[error("an amount is digits with an optional decimal point, such as \"0.01\"")]
    Malformed,
    #[error("an amount has at most 7 decimal places")]
    TooPrecise,
    #[error("an amount is at most {}", Money::MAX)]
    TooLarge,
}

impl Money {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(i64::MAX);

    pub const fn from_units(units: i64) -> Self {
        Self(units)
    }

    pub const fn units(self) -> i64 {
        self.0
    }

    pub const fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// It stops at the largest amount.
    pub fn times(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count.try_into().unwrap_or(i64::MAX)))
    }
}

impl Discount {
    /// Rounds up, so that no price but zero comes to nothing unless all of it is taken off.
    pub fn apply(self, price: Money) -> Money {
        let (whole, off) = (u128::from(UNITS_PER_WHOLE), u128::from(self.0.0.unsigned_abs()));
        let rest = (u128::from(price.0.unsigned_abs()) * (whole - off)).div_ceil(whole);
        Money(rest as i64)
    }

    pub fn is_zero(&self) -> bool {
        self.0 == Money::ZERO
    }
}

impl fmt::Display for Discount {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl TryFrom<Money> for Discount {
    type Error = &'static str;

    fn try_from(part: Money) -> Result<Self, Self::Error> {
        match u64::try_from(part.0) {
            Ok(..=UNITS_PER_WHOLE) => Ok(Self(part)),
            _ => Err("a discount is from 0 to 1, such as \"0.20\" for 20% off"),
        }
    }
}

impl FromStr for Money {
    type Err = MoneyError;

    fn from_str(text: &str) -> Result<Self, MoneyError> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        if !is_digits(whole) || !is_digits(fraction) {
            return Err(MoneyError::Malformed);
        }
        if fraction.len() > DECIMALS {
            return Err(MoneyError::TooPrecise);
        }
        format!("{whole}{fraction:0<DECIMALS$}").parse().map(Self).map_err(|_| MoneyError::TooLarge)
    }
}

impl FromStr for SignedMoney {
    type Err = MoneyError;

    fn from_str(text: &str) -> Result<Self, MoneyError> {
        match text.strip_prefix('-') {
            Some(size) => size.parse().map(|Money(units)| Self(Money(-units))),
            None => text.strip_prefix('+').unwrap_or(text).parse().map(Self),
        }
    }
}

/// At least two decimals, and as many more as the amount needs.
impl fmt::Display for Money {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let units = self.0.unsigned_abs();
        let (mut fraction, mut width) = (units % UNITS_PER_WHOLE, DECIMALS);
        while width > 2 && fraction.is_multiple_of(10) {
            fraction /= 10;
            width -= 1;
        }
        write!(formatter, "{sign}{}.{fraction:0width$}", units / UNITS_PER_WHOLE)
    }
}

impl Serialize for Money {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_i64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Money {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(DecimalVisitor(PhantomData))
        } else {
            i64::deserialize(deserializer).map(Self)
        }
    }
}

impl<'de> Deserialize<'de> for SignedMoney {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(DecimalVisitor(PhantomData))
    }
}

struct DecimalVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err = MoneyError>> Visitor<'_> for DecimalVisitor<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a decimal string such as \"0.01\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, whole: i64) -> Result<T, E> {
        self.visit_str(&whole.to_string())
    }

    fn visit_u64<E: de::Error>(self, whole: u64) -> Result<T, E> {
        self.visit_str(&whole.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_and_prints() {
        for (text, units, printed) in [
            ("0", 0, "0.00"),
            ("5", 50_000_000, "5.00"),
            ("0.1", 1_000_000, "0.10"),
            ("007.125", 71_250_000, "7.125"),
            ("0.0000001", 1, "0.0000001"),
            ("922337203685.4775807", i64::MAX, "922337203685.4775807"),
        ] {
            assert_eq!(text.parse(), Ok(Money(units)), "{text}");
            assert_eq!(Money(units).to_string(), printed);
        }
        assert_eq!(Money(-100_000).to_string(), "-0.01");
    }

    #[test]
    fn refuses_what_is_not_an_exact_amount() {
        for text in ["", ".5", "5.", "-1", "+1", "1e3", "1,5", " 1", "1.2.3", "NaN", "١"] {
            assert_eq!(text.parse::<Money>(), Err(MoneyError::Malformed), "{text}");
        }
        assert_eq!("0.00000001".parse::<Money>(), Err(MoneyError::TooPrecise));
        assert_eq!("922337203685.4775808".parse::<Money>(), Err(MoneyError::TooLarge));
    }
}

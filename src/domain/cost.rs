//! What a request takes from each budget.

use std::sync::Arc;

use super::{Money, Unit};

/// What one request takes: at most, when it is admitted, and in fact, when it is settled.
#[derive(Clone, Debug)]
pub struct Cost {
    /// At the list prices.
    pub money: Money,
    pub basis: Basis,
    pub tokens: u64,
    pub requests: u64,
    pub metrics: Vec<(Box<str>, u64)>,
}

/// What the money is the price of, which decides how an account's tariff changes it.
#[derive(Clone, Debug)]
pub enum Basis {
    /// Tiers, a discount and a plan's credit all apply.
    Units(Units),
    /// Tokens, a tool or 3scale metrics. Tiers do not apply.
    List,
    /// An amount that the caller named. The balance pays just that.
    Exact,
}

#[derive(Clone, Debug)]
pub struct Units {
    pub count: u64,
    /// The list price of one.
    pub price: Money,
    /// `None` unless some plan has tiers for it.
    pub meter: Option<Arc<str>>,
    /// The response says how many there are, so until then `count` is only a bound.
    pub is_reported: bool,
}

impl Cost {
    pub fn of_call(money: Money, tokens: u64) -> Self {
        Self { money, basis: Basis::List, tokens, requests: 1, metrics: Vec::new() }
    }

    pub fn of_units(units: Units) -> Self {
        let money = units.price.times(units.count);
        Self { basis: Basis::Units(units), ..Self::of_call(money, 0) }
    }

    pub fn units(&self) -> Option<&Units> {
        if let Basis::Units(units) = &self.basis { Some(units) } else { None }
    }

    pub fn of(&self, unit: &Unit) -> i64 {
        let count = match unit {
            Unit::Balance | Unit::Cost | Unit::Credit | Unit::Overdraft => {
                return self.money.units();
            }
            Unit::Tier { .. } => self.units().map_or(0, |units| units.count),
            Unit::Requests => self.requests,
            Unit::Tokens => self.tokens,
            Unit::Metric(wanted) => {
                self.metrics.iter().find(|(name, _)| name == wanted).map_or(0, |(_, count)| *count)
            }
        };
        count.try_into().unwrap_or(i64::MAX)
    }
}

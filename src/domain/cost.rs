//! What a request takes from each budget.

use super::{Money, Unit};

/// What one request takes: at most, when it is admitted, and in fact, when it is settled.
#[derive(Clone, Debug)]
pub struct Cost {
    pub money: Money,
    pub tokens: u64,
    pub requests: u64,
    pub metrics: Vec<(Box<str>, u64)>,
}

impl Cost {
    pub fn of_call(money: Money, tokens: u64) -> Self {
        Self { money, tokens, requests: 1, metrics: Vec::new() }
    }

    pub fn of(&self, unit: &Unit) -> i64 {
        let count = match unit {
            Unit::Balance | Unit::Cost => return self.money.units(),
            Unit::Requests => self.requests,
            Unit::Tokens => self.tokens,
            Unit::Metric(wanted) => {
                self.metrics.iter().find(|(name, _)| name == wanted).map_or(0, |(_, count)| *count)
            }
        };
        count.try_into().unwrap_or(i64::MAX)
    }
}

//! The part of one allowance that a call has reserved. Dropping it gives back what was not spent.

use std::sync::Arc;

use super::allowance::Allowance;
use crate::domain::Draw;

pub struct Portion {
    pub allowance: Arc<Allowance>,
    pub reserved: i64,
    /// What a charge takes of it, once that charge is recorded.
    drawn: i64,
    spent: i64,
}

impl Portion {
    pub fn new(allowance: Arc<Allowance>, reserved: i64) -> Self {
        Self { allowance, reserved, drawn: 0, spent: 0 }
    }

    pub fn draw(&mut self, used: i64) -> Draw {
        if used > self.reserved {
            self.reserved += self.allowance.take_up_to(used - self.reserved);
        }
        self.drawn = used.min(self.reserved);
        Draw {
            budget: self.allowance.budget.clone(),
            amount: self.drawn,
            excess: used - self.drawn,
            epoch: self.allowance.epoch,
        }
    }

    pub fn spend(mut self) {
        self.spent = self.drawn;
    }
}

impl Drop for Portion {
    fn drop(&mut self) {
        self.allowance.release(self.reserved, self.spent);
    }
}

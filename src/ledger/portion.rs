//! The part of one allowance that a call has reserved. Dropping it gives back what was not spent.

use std::sync::Arc;

use smallvec::SmallVec;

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

    /// Grows towards `wanted` by what is at hand, and returns how much of it is now reserved.
    pub fn cover(&mut self, wanted: i64) -> i64 {
        if wanted > self.reserved {
            self.reserved += self.allowance.take_at_hand(wanted - self.reserved);
        }
        wanted.min(self.reserved)
    }

    /// The same for an overrun, which cannot wait for a refill. It counts on what the store last had.
    pub fn cover_overrun(&mut self, wanted: i64) -> i64 {
        match self.cover(wanted) {
            covered if covered == wanted => covered,
            covered => wanted.min(covered.saturating_add(self.allowance.left_in_store())),
        }
    }

    fn draw(&mut self, used: i64) -> Draw {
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

/// What is drawn from reservations, and waits to be recorded.
#[derive(Default)]
pub struct Drawn {
    pub portions: SmallVec<[Portion; 1]>,
    /// Those of the charge that is being made.
    pub draws: SmallVec<[Draw; 1]>,
    excesses: Vec<(Arc<Allowance>, i64)>,
}

impl Drawn {
    pub fn add(&mut self, mut portion: Portion, used: i64) {
        let draw = portion.draw(used);
        if draw.excess > 0 {
            self.excesses.push((portion.allowance.clone(), draw.excess));
        }
        self.draws.push(draw);
        self.portions.push(portion);
    }

    pub fn add_unless_zero(&mut self, portion: Portion, used: i64) {
        if used > 0 {
            self.add(portion, used);
        }
    }

    /// Spends or voids the portions that are still here.
    pub fn conclude(self, is_recorded: bool) {
        self.portions.into_iter().filter(|_| is_recorded).for_each(Portion::spend);
        for (allowance, excess) in self.excesses {
            allowance.exceeded_by(excess, is_recorded);
        }
    }
}

//! What the docs say must happen. It shares no code with the gateway, and never sees its answers.

mod books;
mod corrections;
mod costs;
mod deductions;
mod subscribers;

use books::Books;
pub use corrections::{Action, Correction};
use costs::Cost;
pub use costs::Unit;
pub use deductions::Deduction;
pub use subscribers::Subscriber;

use super::call::{Call, Ending, Kind};
use super::prices::Prices;

/// A request that moved money, or the repeat of one that did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Accepted {
    New,
    Replayed,
    AlreadyProcessed,
}

/// The status and the reason of a refusal, in the default dialect.
pub type Refusal = (u16, &'static str);

pub const REVOKED: Refusal = (403, "auth.key.revoked");
pub const SUSPENDED: Refusal = (403, "access.account.suspended");
pub const UNFUNDED: Refusal = (402, "billing.balance.insufficient");

pub struct Model {
    pub prices: Prices,
    pub accounts: Vec<Account>,
    pub subscribers: Vec<Subscriber>,
}

#[derive(Default)]
pub struct Account {
    pub books: Books,
    pub keys: Vec<Key>,
    pub is_suspended: bool,
    pub corrections: Vec<Correction>,
    pub deductions: Vec<Deduction>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Key {
    pub is_signing: bool,
    pub is_revoked: bool,
    pub quota: Option<Quota>,
}

/// It lasts for the key's lifetime, so that midnight cannot change a run.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub unit: Unit,
    pub limit: i64,
    /// What is spent or reserved.
    pub taken: i64,
}

/// What an open call holds, and the prices in force when it began.
pub struct Reservation {
    pub held: Cost,
    pub prices: Prices,
}

impl Model {
    /// What the call would reserve. It changes nothing.
    pub fn check(&self, call: &Call) -> Result<Cost, Refusal> {
        let account = &self.accounts[call.account];
        if account.keys[call.key].is_revoked {
            return Err(REVOKED);
        }
        if account.is_suspended {
            return Err(SUSPENDED);
        }
        // A report is of usage that has happened, so nothing can be held for it.
        let held = match call.kind {
            Kind::Report => Cost::default(),
            _ => costs::bound(call, &self.prices),
        };
        account.check_room(Some(call.key), held)?;
        Ok(held)
    }

    pub fn admit(&mut self, call: &Call) -> Result<Reservation, Refusal> {
        let held = self.check(call)?;
        self.accounts[call.account].reserve(Some(call.key), held);
        Ok(Reservation { held, prices: self.prices })
    }

    pub fn end(&mut self, call: &Call, reservation: Reservation, ending: Ending) {
        let used = costs::charged(call, &reservation.prices, ending);
        self.accounts[call.account].settle(Some(call.key), reservation.held, used, call.kept_id());
    }

    /// Admits a call and ends it at once.
    pub fn call(&mut self, call: &Call, ending: Ending) -> Result<(), Refusal> {
        let reservation = self.admit(call)?;
        self.end(call, reservation, ending);
        Ok(())
    }
}

impl Account {
    fn check_room(&self, key: Option<usize>, cost: Cost) -> Result<(), Refusal> {
        if let Some(quota) = key.and_then(|key| self.keys[key].quota) {
            quota.check(cost)?;
        }
        if cost.money > self.books.free() {
            return Err(UNFUNDED);
        }
        Ok(())
    }

    fn reserve(&mut self, key: Option<usize>, cost: Cost) {
        if let Some(quota) = key.and_then(|key| self.keys[key].quota.as_mut()) {
            quota.taken += cost.of(quota.unit);
        }
        self.books.reserved += cost.money;
    }

    fn settle(&mut self, key: Option<usize>, held: Cost, used: Cost, request_id: Option<&str>) {
        if let Some(quota) = key.and_then(|key| self.keys[key].quota.as_mut()) {
            quota.taken += used.of(quota.unit) - held.of(quota.unit);
        }
        self.books.settle(held.money, used.money, request_id);
    }
}

impl Quota {
    fn check(&self, cost: Cost) -> Result<(), Refusal> {
        let needed = cost.of(self.unit);
        if needed == 0 || self.taken + needed <= self.limit {
            return Ok(());
        }
        Err(match self.unit {
            Unit::Money => (403, "quota.cost.lifetime"),
            Unit::Requests => (403, "quota.requests.lifetime"),
            Unit::Tokens => (403, "quota.tokens.lifetime"),
        })
    }
}

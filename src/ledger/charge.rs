//! A settled call, as the journal records it and the store folds it in.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{BudgetId, Unit};
use crate::clock::Timestamp;
use crate::ids::{AccountId, KeyId};
use crate::store::Term;

/// The order and types of these fields are the journal's format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Charge<'a> {
    #[serde(borrow)]
    pub purchase: Purchase<'a>,
    pub draws: SmallVec<[Draw; 1]>,
}

/// Who bought what.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Purchase<'a> {
    pub at: Timestamp,
    pub account: AccountId,
    pub key: Option<KeyId>,
    pub api: &'a str,
    pub endpoint: &'a str,
    pub request_id: &'a str,
    #[serde(borrow)]
    pub metered: Option<Metered<'a>>,
}

/// What a call that is billed by the token used.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Metered<'a> {
    pub model: &'a str,
    pub tokens: Tokens,
    /// The upstream did not report all of it.
    pub estimated: bool,
    /// What else set the price, as a JSON object. The journal has it after the rest of the charge.
    #[serde(skip)]
    pub items: Option<String>,
}

/// No token is counted under two of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub input: u64,
    pub cached_input: u64,
    pub cache_write: u64,
    pub output: u64,
}

impl Tokens {
    pub fn all_input(&self) -> u64 {
        self.input + self.cached_input + self.cache_write
    }
}

/// What a charge takes from one budget.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Draw {
    pub budget: BudgetId,
    /// Out of this process's allowance.
    pub amount: i64,
    /// Used beyond that. The store collects as much of it as a balance has, and counts all of it
    /// against a quota.
    pub excess: i64,
    /// The term in which the allowance was checked out.
    pub term: Term,
}

impl Draw {
    /// What the allowance covers and what it does not. One that was taken back covers nothing.
    pub fn split(&self, current: Option<Term>) -> (i64, i64) {
        if current == Some(self.term) {
            (self.amount, self.excess)
        } else {
            (0, self.amount + self.excess)
        }
    }
}

impl Charge<'_> {
    pub fn payment(&self) -> Option<&Draw> {
        self.draws.iter().find(|draw| draw.budget.unit == Unit::Balance)
    }
}

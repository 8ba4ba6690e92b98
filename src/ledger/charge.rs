//! A settled call, as the journal records it and the store folds it in.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{BudgetId, Money, Unit};
use crate::clock::Timestamp;
use crate::ids::{AccountId, KeyId};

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
}

/// What a charge takes from one budget.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Draw {
    pub budget: BudgetId,
    pub amount: i64,
}

impl Charge<'_> {
    /// What the account pays.
    pub fn amount(&self) -> Money {
        let paid = self.draws.iter().find(|draw| draw.budget.unit == Unit::Balance);
        Money::from_units(paid.map_or(0, |draw| draw.amount))
    }
}

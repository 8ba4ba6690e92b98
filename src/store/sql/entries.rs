//! Writing an entry that is not a charge.

use serde::Serialize;

use super::{Db, Json, next_revision};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Money};
use crate::store::{EntryKind, Result, StoreError};

pub struct NewEntry<'a> {
    pub account: AccountId,
    pub kind: EntryKind,
    pub amount: Money,
    pub request_id: &'a str,
    pub at: Timestamp,
    pub details: Details<'a>,
}

#[derive(Default, PartialEq, Serialize)]
pub struct Details<'a> {
    /// How the entry changes what the account owes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owed: Option<Money>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refund_of: Option<i64>,
    #[serde(flatten)]
    pub period: Option<PaidPeriod<'a>>,
}

/// What a fee bought.
#[derive(PartialEq, Serialize)]
pub struct PaidPeriod<'a> {
    pub plan: Option<&'a str>,
    pub starts_at: Timestamp,
    pub ends_at: Timestamp,
}

impl<'a> NewEntry<'a> {
    pub fn new(
        account: AccountId,
        kind: EntryKind,
        amount: Money,
        request_id: &'a str,
        at: Timestamp,
    ) -> Self {
        Self { account, kind, amount, request_id, at, details: Details::default() }
    }

    pub fn because(mut self, reason: &'a str) -> Self {
        self.details.reason = Some(reason);
        self
    }

    /// Adds the amount to the account's credits, and pays what the account owes from it. Returns the
    /// entry's id.
    pub fn credit(&self, db: &Db) -> Result<i64> {
        let id = self.post(db)?;
        super::debts::collect(db, &BudgetId::balance(self.account).to_string(), self.at).map(|_| id)
    }

    /// The same, but it pays no debt.
    pub fn post(&self, db: &Db) -> Result<i64> {
        let budget = BudgetId::balance(self.account).to_string();
        let credited = db.number("SELECT credited FROM budgets WHERE name = ?", [&budget])?;
        let credited = credited.checked_add(self.amount.units()).ok_or(StoreError::Overflow)?;
        db.run("UPDATE budgets SET credited = ? WHERE name = ?", (credited, &budget))?;
        announce(db, self.account)?;
        self.insert(db)
    }

    /// Writes the row alone, and returns its id.
    pub fn insert(&self, db: &Db) -> Result<i64> {
        let kind = EntryKind::NAMES.into_iter().find(|(kind, _)| *kind == self.kind);
        let kind = kind.and_then(|(_, name)| name);
        let details = Some(Json(&self.details)).filter(|it| *it.0 != Details::default());
        db.number(
            "INSERT INTO entries (at, account, amount, kind, request_id, metered)
             VALUES (?, ?, ?, ?, ?, ?) RETURNING id",
            (self.at.0, self.account.0, self.amount.units(), kind, self.request_id, details),
        )
    }
}

/// Every process learns that the account's balance has changed, as a change to the account.
pub fn announce(db: &Db, account: AccountId) -> Result<()> {
    db.run("UPDATE accounts SET revision = ? WHERE id = ?", (next_revision(db)?, account.0))
        .map(drop)
}

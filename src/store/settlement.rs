//! The store's interface for the billing API and for vaults.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Holder, Page, Result};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{Charge, Money};

pub trait Deductions {
    /// What this request has done before, if anything.
    fn recall_deduction(&self, new: &NewDeduction, now: Timestamp) -> Result<Option<Deducted>>;
    /// Absorbs `charges` and records the deduction, on disk when it returns, unless a copy of the
    /// request has come first.
    fn deduct(
        &self,
        new: &NewDeduction,
        holder: Holder,
        charge: &Charge<'_>,
        now: Timestamp,
    ) -> Result<Deducted>;
    fn deduction(&self, account: AccountId, request_id: &str) -> Result<Option<Deduction>>;
}

/// The outbox of what is to be deducted on the chain. Each write checks that the outbox is as the
/// settler last saw it, so one that has lost its lease can do no harm.
pub trait Outbox {
    fn take_settler_lease(&self, holder: Holder, now: Timestamp, until: Timestamp) -> Result<bool>;
    /// Turns the unsettled charges of each vault not tried since `rested_since` into items, if they
    /// add up to `sum_min`.
    fn gather(
        &self,
        sum_min: Money,
        item_max: Money,
        rested_since: Timestamp,
        now: Timestamp,
    ) -> Result<()>;
    /// The oldest item whose vault has no transaction in flight, with others of that vault.
    fn next_batch(&self) -> Result<Option<Batch>>;
    /// On disk when it returns. False if an item has gone, the vault has a transaction in flight, or
    /// `in_flight_max` are.
    fn record_submission(
        &self,
        submission: &Submission,
        batch: &Batch,
        in_flight_max: usize,
    ) -> Result<bool>;
    fn submissions(&self) -> Result<Vec<(Submission, Batch)>>;
    /// The transaction can never be applied, so its items are free to go in another.
    fn void_submission(&self, hash: &str) -> Result<bool>;
    /// The vault has deducted these items.
    fn confirm(
        &self,
        batch: &Batch,
        hash: Option<&str>,
        unsettled_max: Money,
        now: Timestamp,
    ) -> Result<()>;
    /// Gives up on items that are not in flight. A deduction is refunded; calls are gathered again.
    fn abandon(&self, batch: &Batch, state: DeductionState, now: Timestamp) -> Result<()>;
}

/// The ledger's mirror of what each vault holds.
pub trait Vaults {
    /// A vault whose balance is due to be read, which is then put off until `next`.
    fn take_due_vault(&self, now: Timestamp, next: Timestamp) -> Result<Option<VaultRow>>;
    /// Brings the account's balance into line with the vault's, unless it has settled since or is
    /// settling now. With an `unsettled_max` of zero, the account is not served.
    fn observe_vault(
        &self,
        vault: &VaultRow,
        balance: Money,
        unsettled_max: Money,
        now: Timestamp,
    ) -> Result<()>;
    fn vaults(&self, page: Page) -> Result<Vec<VaultRow>>;
    fn vault_totals(&self) -> Result<VaultTotals>;
}

pub struct NewDeduction {
    pub account: AccountId,
    pub request_id: String,
    pub amount: Money,
    pub idempotency_key: Option<String>,
    pub fingerprint: String,
}

pub struct Deduction {
    pub entry: i64,
    pub amount: Money,
    pub state: DeductionState,
    pub transaction: Option<String>,
}

/// The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum DeductionState {
    Settled = 0,
    Pending = 1,
    Unfunded = 2,
    TimedOut = 3,
    Rejected = 4,
}

impl DeductionState {
    pub const ALL: [Self; 5] =
        [Self::Settled, Self::Pending, Self::Unfunded, Self::TimedOut, Self::Rejected];

    pub fn is_failed(self) -> bool {
        !matches!(self, Self::Settled | Self::Pending)
    }
}

pub struct Deducted {
    pub deduction: Deduction,
    /// The idempotency key was known, and the answer is to be the one given then.
    pub replayed: bool,
    pub already_processed: bool,
}

impl Deducted {
    pub fn is_new(&self) -> bool {
        !self.replayed && !self.already_processed
    }
}

/// One item of the outbox.
pub struct Settlement {
    /// The request id that the vault deduplicates by.
    pub id: String,
    pub amount: Money,
    pub attempts: u32,
}

pub struct Batch {
    pub account: AccountId,
    pub contract: String,
    pub items: Vec<Settlement>,
}

/// A signed transaction.
pub struct Submission {
    pub hash: String,
    pub envelope: String,
    /// Its time bound, in Unix seconds.
    pub expires_at: i64,
}

#[derive(Serialize, JsonSchema)]
pub struct VaultRow {
    #[serde(skip)]
    pub id: AccountId,
    pub account: String,
    pub contract: String,
    /// As last read, less what has been deducted since.
    pub vault_balance: Money,
    pub read_at: Option<Timestamp>,
    #[serde(skip)]
    pub settled: Money,
    pub unsettled: Money,
    pub unsettled_since: Option<Timestamp>,
    /// The part of `unsettled` that the vault cannot cover.
    pub shortfall: Money,
    /// False if Tollgate cannot deduct from the vault, and so does not serve the account. The log says why.
    pub collectable: bool,
}

pub struct VaultTotals {
    pub uncollectable: i64,
    pub unsettled: Money,
    pub shortfall: Money,
    pub unsettled_since: Option<Timestamp>,
}

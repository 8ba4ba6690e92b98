//! What Tollgate keeps for good, behind one interface. Its methods block, so no worker
//! thread calls them.

mod model;
mod portal;
mod settlement;
mod sql;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

pub use model::*;
pub use portal::*;
pub use settlement::*;
pub use sql::{SqlStore, sqlite_path};

use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId};
use crate::domain::{AccountRecord, BudgetId, Charge, Draw, Epoch, KeyRecord, Money};
use crate::errors::{Failure, Reason};
use crate::observe::{Counts, Slot};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("no such account")]
    UnknownAccount,
    #[error("no such key")]
    UnknownKey,
    #[error("the account already exists")]
    AccountExists,
    /// Holds the key's position in an import.
    #[error("the key exists already")]
    KeyExists(usize),
    /// An edit turned the change down.
    #[error(transparent)]
    Refused(#[from] Failure),

    #[error("the account's credits would pass the largest amount")]
    Overflow,
    #[error("the store has format {found}, from a newer Tollgate; this one reads up to {known}")]
    NewerFormat { found: i64, known: i64 },
    #[error("{0}")]
    Inconsistent(String),
    #[error("this process's allowances have been taken back")]
    Fenced,
    #[error("the store has gone back in time")]
    Rewound,
    /// The work may or may not have been committed.
    #[error("the commit was not confirmed: {0}")]
    Unconfirmed(Box<Self>),
    #[error("PostgreSQL: {0}")]
    Postgres(String),
    /// The server is there, and turned a statement or the login down.
    #[error("PostgreSQL: {message}")]
    Statement { message: String, is_about_data: bool },
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl StoreError {
    /// Whether the database could not be reached, which is as true from any other node.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Unconfirmed(cause) => cause.is_outage(),
            other => matches!(other, Self::Postgres(_)),
        }
    }

    /// Whether a statement failed for the values in it, so that others might pass.
    fn is_about_data(&self) -> bool {
        use rusqlite::ErrorCode::{ConstraintViolation, TooBig, TypeMismatch, Unknown};
        match self {
            Self::Statement { is_about_data, .. } => *is_about_data,
            Self::Sqlite(error) => matches!(
                error.sqlite_error_code(),
                Some(ConstraintViolation | TooBig | TypeMismatch | Unknown)
            ),
            _ => false,
        }
    }

    fn app_id_taken(record: &KeyRecord) -> Self {
        let app_id = record.terms.app_id.as_deref().unwrap_or_default();
        Failure::invalid("body.app_id", format_args!("another key has the app_id `{app_id}`"))
            .into()
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::UnknownAccount => Reason::AccountUnknown.into(),
            StoreError::UnknownKey => Reason::KeyIdUnknown.into(),
            StoreError::AccountExists => Reason::AccountExists.into(),
            StoreError::Refused(failure) => failure,
            StoreError::KeyExists(position) => {
                Self::invalid("body", format_args!("key {} exists already", position + 1))
            }
            StoreError::Overflow => Self::invalid("body.amount", error),
            _ => Self::briefly(Reason::LedgerUnavailable).because(error),
        }
    }
}

/// Why an account with a vault takes no credit.
pub const MONEY_IN_VAULT: &str = "this account's money is in its vault; deposit it there";

pub type Result<T> = std::result::Result<T, StoreError>;

/// Changes a record inside the transaction that read it.
pub type Edit<'a, T> = &'a dyn Fn(&mut T) -> std::result::Result<(), Failure>;

pub trait Store:
    Registry
    + Charts
    + Turns
    + Allowances
    + Books
    + Corrections
    + PlanChanges
    + Reports
    + Notices
    + McpState
    + Payments
    + SignIns
    + Identities
    + Deductions
    + Outbox
    + Vaults
    + Send
    + Sync
{
}

impl Store for SqlStore {}

/// Accounts and keys. Every write is on disk when it returns.
pub trait Registry {
    fn create_account(
        &self,
        name: &str,
        record: &AccountRecord,
        now: Timestamp,
    ) -> Result<AccountRow>;
    fn edit_account(&self, name: &str, edit: Edit<'_, AccountRecord>) -> Result<AccountRow>;
    fn account(&self, name: &str) -> Result<AccountRow>;
    fn account_id(&self, name: &str) -> Result<AccountId>;
    /// Those whose names or email addresses contain `search`, in either case.
    fn accounts(&self, search: &str, page: Page) -> Result<Vec<AccountRow>>;
    fn create_key(&self, key: &NewKey, now: Timestamp) -> Result<KeyRow>;
    fn key(&self, id: KeyId) -> Result<KeyRow>;
    fn keys(&self, account: Option<AccountId>, page: Page) -> Result<Vec<KeyRow>>;
    fn edit_key(&self, id: KeyId, edit: Edit<'_, KeyRecord>) -> Result<KeyRow>;
    /// Gives the key a new text. Its earlier ones work until `retire_at` at the latest.
    fn rotate_key(&self, id: KeyId, digest: KeyDigest, retire_at: Timestamp) -> Result<KeyRow>;
    /// Adds all of the keys, with any accounts that they lack and their opening credits, or none.
    fn import(&self, keys: &[ImportedKey], request_id: &str, now: Timestamp) -> Result<Imported>;
    /// Returns false if the nonce is spent already. It survives the process, but not a power cut.
    fn spend_nonce(
        &self,
        key: KeyId,
        nonce: &[u8],
        expires_at: Timestamp,
        now: Timestamp,
    ) -> Result<bool>;
    /// Visits what changed after `revision`, accounts before keys, and returns the revision now.
    /// Fails with [`StoreError::Rewound`] while the store lacks a change that it has shown here.
    fn changes(&self, revision: i64, visit: &mut dyn FnMut(Change) -> Result<()>) -> Result<i64>;
    /// Takes a store that has gone back in time as it is. That may have revived sessions and sign-in
    /// links, so this ends them all, and returns how many there were.
    fn accept_rewind(&self) -> Result<usize>;
}

/// The shares of budgets that processes may spend without asking. A heartbeat, an exchange or a fold
/// fails with [`StoreError::Rewound`] if the store has lost an earlier one of the holder's epoch.
pub trait Allowances {
    /// How long a silent holder keeps its allowances. `None` on one machine, where a lock file
    /// tells whether it lives.
    fn lease(&self) -> Option<Duration>;
    /// Begins an epoch, in which `holder` has nothing yet.
    fn register(&self, holder: Holder, epoch: Epoch, now: Timestamp) -> Result<()>;
    /// Renews the lease, which also shows that the store can be written. False if the epoch is over.
    fn heartbeat(&self, holder: Holder, epoch: Epoch) -> Result<bool>;
    /// The holders that can only be on this machine.
    fn local_holders(&self) -> Result<Vec<Holder>>;
    /// Frees a dead holder's allowances. Its journal must have been folded.
    fn release(&self, holder: Holder, now: Timestamp) -> Result<()>;
    /// Ends the epochs of the holders that have been silent this long, and frees their allowances.
    fn reclaim(&self, silent_for: Duration, now: Timestamp) -> Result<Vec<Holder>>;
    /// Answers every ask, in order and in one transaction. Exchanges are numbered upwards from one,
    /// and a repeat of the last gets the same answer.
    fn exchange(
        &self,
        holder: Holder,
        epoch: Epoch,
        number: i64,
        asks: &[AllowanceRequest],
        now: Timestamp,
    ) -> Result<Vec<Grant>>;
    /// The names of the budgets of which other holders want `holder`'s allowance.
    fn wanted(&self, holder: Holder) -> Result<Vec<String>>;
}

/// Budgets and entries.
pub trait Books {
    /// On disk when it returns.
    fn credit(&self, credit: &Credit, now: Timestamp) -> Result<Posted>;
    /// What an earlier report with this idempotency key posted, if anything.
    fn recall_usage(&self, report: &UsageReport, now: Timestamp) -> Result<Option<Posted>>;
    /// Posts the charge of a report, unless the report is a repeat. On disk when it returns.
    fn post_usage(
        &self,
        report: &UsageReport,
        holder: Holder,
        charge: &Charge<'_>,
        now: Timestamp,
    ) -> Result<Posted>;
    /// Absorbs the charges that fill `bytes` of a journal, unless it has before. Returns how far the
    /// journal is folded now.
    fn fold(
        &self,
        payer: Payer,
        journal: &str,
        bytes: Range<u64>,
        charges: &[Charge<'_>],
    ) -> Result<u64>;
    /// Posts some of the charges that folds have only staged. Calling it at every tick posts them all
    /// within seconds. No read needs it: each posts what it shows.
    fn post_some(&self) -> Result<()>;
    /// How far a journal has been folded. This is kept for good, since a deleted file can come back
    /// with a disk snapshot or after a power cut.
    fn folded(&self, journal: &str) -> Result<Option<u64>>;
    /// Puts every earlier write on disk.
    fn sync(&self) -> Result<()>;
    /// Rolls one batch of charges older than `cutoff` into their daily totals and drops other
    /// expired rows. Returns whether more is left to do.
    fn retire(&self, cutoff: Timestamp, now: Timestamp) -> Result<bool>;
}

/// The operator's corrections. Each is on disk when it returns.
pub trait Corrections {
    fn account_of_entry(&self, entry: i64) -> Result<AccountId>;
    /// What an earlier request with this idempotency key posted, if anything.
    fn recall_correction(&self, correction: &Correction, now: Timestamp) -> Result<Option<Posted>>;
    /// `draw` is what `holder` has reserved for an adjustment that takes money.
    fn correct(
        &self,
        correction: &Correction,
        holder: Holder,
        draw: Option<&Draw>,
        now: Timestamp,
    ) -> Result<Posted>;
}

pub trait PlanChanges {
    /// Makes the change and `edit` together, on disk. `draws` are what `holder` has reserved: the money,
    /// and what the old period has unused. Returns `None`, with nothing changed, if the account is no
    /// longer as the change found it, or if it is to lapse and can pay after all.
    fn change_plan(
        &self,
        change: &PlanChange,
        edit: Edit<'_, AccountRecord>,
        holder: Holder,
        draws: &[Draw],
        now: Timestamp,
    ) -> Result<Option<AccountRow>>;
}

/// Reading the books.
pub trait Reports {
    /// Newest first.
    fn entries(&self, account: AccountId, page: Page) -> Result<Vec<Entry>>;
    /// Those of a request among the `newest` of all accounts.
    fn find_entries(&self, request_id: &str, newest: i64) -> Result<FoundEntries>;
    /// By day, account and API.
    fn usage(&self, filter: &UsageFilter) -> Result<Vec<UsageRow>>;
    /// How much of each budget has been spent.
    fn spent(&self, budgets: &[BudgetId]) -> Result<Vec<i64>>;
    /// What all accounts owe.
    fn owed(&self) -> Result<Money>;
    /// Recomputes every balance and debt from its entries, in one snapshot.
    fn audit(&self) -> Result<Audit>;
}

/// The outbox for webhooks.
pub trait Notices {
    /// Queues a notice for each account that new charges have taken below its threshold.
    /// Returns whether more entries are left to look at.
    fn raise_low_balances(&self, threshold: Money, now: Timestamp) -> Result<bool>;
    /// Takes the notices that are due, and puts each off by `pause(attempts)` in case it fails.
    fn take_due_notices(&self, now: Timestamp, pause: fn(u32) -> Duration) -> Result<Vec<Notice>>;
    fn drop_notice(&self, id: &str) -> Result<()>;
}

/// The bridge's stored responses.
pub trait Turns {
    /// It survives the process, but not a power cut.
    fn keep_turn(&self, account: AccountId, turn: &Turn, expires_at: Timestamp) -> Result<()>;
    fn turn(&self, account: AccountId, id: &str, now: Timestamp) -> Result<Option<Turn>>;
    /// A turn's response, without its input, which can be far larger.
    fn response(&self, account: AccountId, id: &str, now: Timestamp) -> Result<Option<String>>;
    fn forget_turn(&self, account: AccountId, id: &str) -> Result<()>;
}

pub trait McpState {
    /// Signs session ids. The first call makes it, and it is the same for every process from then on.
    fn session_secret(&self) -> Result<Vec<u8>>;
    /// It survives the process, but not a power cut.
    fn keep_task(&self, task: &Task, address: SocketAddr, expires_at: Timestamp) -> Result<()>;
    /// Returns whether this is the first claim of the result with this nonce.
    fn claim_result(&self, nonce: &str, now: Timestamp) -> Result<bool>;
    fn is_result_claimed(&self, nonce: &str) -> Result<bool>;
    fn note_cancellation(&self, request_key: &str, now: Timestamp) -> Result<()>;
    fn cancelled_at(&self, request_key: &str) -> Result<Option<Timestamp>>;
    fn address_of_task(&self, task: &Task, now: Timestamp) -> Result<Option<SocketAddr>>;
}

pub trait Charts {
    fn add_activity(&self, slots: &[Slot], counts: &Counts) -> Result<()>;
    fn add_free_cuts(&self, counts: &[(AccountId, i64)], now: Timestamp) -> Result<()>;
    fn activity(&self, step_ms: i64, from: Timestamp) -> Result<BTreeMap<Timestamp, Counts>>;
}

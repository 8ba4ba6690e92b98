//! The values that cross the store's interface.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId, random_hex};
use crate::domain::{AccountRecord, BudgetId, KeyRecord, Money, PlanState};

/// One run of one process: what holds allowances and writes a journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder(pub i64);

impl Holder {
    pub fn random() -> Self {
        Self(rand::random_range(0..i64::MAX))
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl FromStr for Holder {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        i64::from_str_radix(text, 16).map(Self)
    }
}

/// The holder whose charges are being folded.
#[derive(Clone, Copy, Debug)]
pub enum Payer {
    Running(Holder),
    /// A power cut or a rewind may have lost the store's record of some of its refills.
    Recovering(Holder),
}

impl Payer {
    pub fn holder(self) -> Holder {
        let (Self::Running(holder) | Self::Recovering(holder)) = self;
        holder
    }
}

/// Up to `limit` rows that follow the row numbered `after`.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub after: Option<i64>,
    pub limit: u32,
}

#[derive(Clone, Debug)]
pub struct AccountRow {
    pub id: AccountId,
    pub name: String,
    /// Credits less the charges folded so far.
    pub balance: Money,
    pub owed: Money,
    /// The sum of all that is not a charge.
    pub credited: Money,
    /// In the last 30 days.
    pub free_cuts: i64,
    pub record: AccountRecord,
    pub created_at: Timestamp,
}

/// All that is kept of a key's text.
#[derive(Clone, Copy, Debug)]
pub struct KeyDigest {
    pub hash: [u8; 32],
    /// A hash of the key's first characters, which tells a mistyped key from an unknown one.
    pub prefix: Option<i64>,
}

pub struct NewKey {
    pub account: AccountId,
    pub digest: KeyDigest,
    pub record: KeyRecord,
    /// It is refused if the account has this many keys that are not revoked.
    pub keys_max: Option<u16>,
}

pub struct ImportedKey {
    pub account: String,
    pub opening_balance: Money,
    pub digest: KeyDigest,
    pub record: KeyRecord,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Imported {
    pub keys: usize,
    pub new_accounts: usize,
    pub credited: Money,
}

#[derive(Clone, Debug)]
pub struct KeyRow {
    pub id: KeyId,
    pub account_name: String,
    pub record: KeyRecord,
    pub created_at: Timestamp,
    /// The UTC day of its last billable call.
    pub last_used: Option<jiff::civil::Date>,
}

pub enum Change {
    Account(Box<AccountRow>),
    /// Once for each text that the key has had.
    Key {
        id: KeyId,
        account: AccountId,
        record: Arc<KeyRecord>,
        digest: KeyDigest,
        retires_at: Option<Timestamp>,
    },
}

pub struct Credit {
    pub account: AccountId,
    pub amount: Money,
    pub request_id: String,
    pub idempotency_key: Option<String>,
}

#[derive(Clone)]
pub struct Correction {
    pub account: AccountId,
    pub kind: CorrectionKind,
    pub reason: String,
    pub request_id: String,
    pub idempotency_key: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CorrectionKind {
    /// Negative to take money.
    Adjustment(Money),
    Refund {
        charge: i64,
    },
    Forgiveness,
}

/// Usage that the seller reports after the fact.
pub struct UsageReport {
    pub account: AccountId,
    pub idempotency_key: Option<String>,
    /// What a repeat must have too.
    pub fingerprint: String,
}

/// A move from one plan or period to another. If `to` has a new period, its fee is taken.
pub struct PlanChange {
    pub account: AccountId,
    pub from: PlanState,
    pub to: PlanState,
    /// The unused part of the last fee, which goes towards the new one.
    pub returned: Money,
    pub lapse: Option<Lapse>,
    pub request_id: String,
}

/// A fee that could not be paid.
pub struct Lapse {
    pub fee: Money,
    pub notice: Option<Notice>,
}

/// An entry that a request made, and its account afterwards.
pub struct Posted {
    pub entry: Entry,
    pub balance: Money,
    pub owed: Money,
    /// The idempotency key was known, and `entry` is the one made then.
    pub replayed: bool,
}

/// A holder's request to change its allowance of one budget.
#[derive(Debug)]
pub struct AllowanceRequest {
    pub budget: BudgetId,
    /// A quota's limit; `None` for a balance.
    pub limit: Option<i64>,
    pub give_back: i64,
    /// Grant nothing if less than this is free. Otherwise two holders could each keep half a price,
    /// and neither could sell.
    pub least: i64,
    /// What waiting calls lack. If the store has less, other holders are asked to give theirs up.
    pub need: i64,
    /// What would last the holder a while; at least `need`.
    pub want: i64,
}

impl AllowanceRequest {
    /// How much of `free` to grant: half at most, unless calls are waiting for more, so that
    /// allowances shrink as a budget runs out.
    pub fn share_of(&self, free: i64) -> i64 {
        if free < self.least.max(0) { 0 } else { self.want.min(self.need.max(free / 2)).min(free) }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub amount: i64,
    /// What is left that no one holds. Negative when usage has passed a quota, or money is owed.
    pub in_store: i64,
    pub with_others: i64,
    /// Some of that is with a holder that has gone silent.
    pub stranded: bool,
    /// The part of the balance above a vault's ceiling, which must wait for settlement.
    pub withheld: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    Credit,
    Charge,
    /// Of a charge, by the operator; of a deduction that the chain did not take; or of the unused part
    /// of a fee, at an upgrade.
    Refund,
    /// A deposit to the account's vault, or a withdrawal from it.
    Vault,
    /// The operator's correction of a balance, in either direction.
    Adjustment,
    /// A payment from the balance towards what the account owes.
    Collection,
    /// The operator's waiver of what the account owes.
    Forgiveness,
    /// A payment's money, taken back after a refund or a dispute.
    Reversal,
    /// A plan's price for one period.
    Fee,
}

impl EntryKind {
    /// As the store has it.
    pub const NAMES: [(Self, Option<&str>); 9] = [
        (Self::Charge, None),
        (Self::Credit, Some("credit")),
        (Self::Refund, Some("refund")),
        (Self::Vault, Some("vault")),
        (Self::Adjustment, Some("adjustment")),
        (Self::Collection, Some("collection")),
        (Self::Forgiveness, Some("forgiveness")),
        (Self::Reversal, Some("reversal")),
        (Self::Fee, Some("fee")),
    ];
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Entry {
    pub id: i64,
    pub at: Timestamp,
    pub kind: EntryKind,
    /// Negative for a charge, so that a balance is the sum of its entries.
    pub amount: Money,
    pub key: Option<KeyId>,
    pub api: Option<String>,
    pub endpoint: Option<String>,
    pub request_id: String,
    /// Where they apply: `units`, `tiers`, `list_price`, `discount` and `plan_credit`; `model`, `tokens`,
    /// `items` and `estimated`; `uncollected`, `owed` and `debt`; `reason` and `refund_of`; `plan`,
    /// `starts_at` and `ends_at`.
    #[serde(flatten)]
    pub details: serde_json::Map<String, serde_json::Value>,
}

#[derive(Serialize, JsonSchema)]
pub struct FoundEntries {
    pub entries: Vec<OwnedEntry>,
    /// The time of the oldest entry that was looked at.
    pub entries_since: Option<Timestamp>,
}

#[derive(Serialize, JsonSchema)]
pub struct OwnedEntry {
    pub account: String,
    #[serde(flatten)]
    pub entry: Entry,
}

pub struct UsageFilter {
    pub account: Option<AccountId>,
    pub api: Option<String>,
    /// The first and last day, both included.
    pub from: Timestamp,
    pub to: Timestamp,
    pub page: Page,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct UsageRow {
    #[serde(skip)]
    pub id: i64,
    #[schemars(with = "String")]
    pub day: jiff::civil::Date,
    pub account: String,
    pub api: String,
    pub calls: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub amount: Money,
    /// What each model, or each MCP tool, prompt and resource, was charged.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub items: Vec<ItemUsage>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct ItemUsage {
    /// Such as `model:small` or `tool:forecast`.
    pub name: String,
    pub calls: i64,
    pub amount: Money,
}

/// An MCP task, as its owner names it.
pub struct Task {
    pub api: String,
    pub account: AccountId,
    pub id: String,
}

#[derive(Debug, Default, PartialEq)]
pub struct Audit {
    pub accounts: u64,
    pub entries: u64,
    pub faults: Vec<String>,
}

pub struct Notice {
    pub id: String,
    pub body: String,
    /// Including the one about to be made.
    pub attempts: u32,
}

impl Notice {
    pub fn low_balance(account: &AccountRow, threshold: Money, now: Timestamp) -> Self {
        let data = serde_json::json!({ "account": account.name, "balance": account.balance, "threshold": threshold });
        Self::new("balance.low", data, now)
    }

    pub fn new(kind: &str, data: serde_json::Value, now: Timestamp) -> Self {
        let body = serde_json::json!({ "type": kind, "timestamp": now, "data": data }).to_string();
        Self { id: format!("msg_{}", random_hex::<16>()), body, attempts: 0 }
    }
}

/// One request to the bridge and its response, both as JSON.
pub struct Turn {
    pub id: String,
    pub previous: Option<String>,
    pub input: String,
    pub response: String,
}

//! Charges that are in the store but not yet in its entries and totals.
//!
//! Posting a charge writes to its account's rows and index page. With thousands of active accounts,
//! doing that at every fold would cost several writes per call. So a fold only appends such charges
//! to `staged`, one row per shard of accounts, and the bookkeeper posts one shard per tick. An
//! account's rows are then written once for several seconds of its calls.
//!
//! Staging moves no money. A staged charge is still counted in its holder's allowance, so what is
//! free to grant is the same before and after it is posted. Whatever reads an account's figures
//! or frees an allowance posts first.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use super::poster::Poster;
use super::{Access, Db, Durability, Row, SqlStore, posting};
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Charge, Owner, record};
use crate::store::{Holder, Payer, Result};

/// At one a tick, every shard is posted within 6.4 s.
const SHARDS: i64 = 64;
/// Accounts with neighbouring ids share pages, so they share a shard.
const NEIGHBOURS: i64 = 32;
/// A batch with no more accounts than this is cheap to post at once.
const FEW_ACCOUNTS: usize = 8;
/// A shard with this many charges in one batch is posted at once, which bounds a later posting.
const BUSY_SHARD_CHARGES: usize = 256;

type Shard = i64;

/// How one batch of a journal is to be folded.
pub struct Plan<'a> {
    pub posted: Vec<&'a Charge<'a>>,
    staged: BTreeMap<Shard, Vec<&'a Charge<'a>>>,
}

fn shard_of(account: AccountId) -> Shard {
    account.0 / NEIGHBOURS % SHARDS
}

impl SqlStore {
    /// Also posts what was staged earlier for the charges that will be posted, to keep each account's
    /// entries in order.
    pub(super) fn plan<'a>(&self, payer: Payer, charges: &'a [Charge<'a>]) -> Result<Plan<'a>> {
        let (waiting, mut staged) = (self.staged_shards()?, BTreeMap::<_, Vec<_>>::new());
        for charge in charges {
            staged.entry(shard_of(charge.purchase.account)).or_default().push(charge);
        }
        let mut accounts = HashSet::default();
        let has_few_accounts = charges.iter().all(|charge| {
            accounts.insert(charge.purchase.account);
            accounts.len() <= FEW_ACCOUNTS
        });
        let is_all_posted =
            matches!(payer, Payer::Recovering(_)) || (has_few_accounts && waiting.is_empty());
        // Only the store can collect an excess, and refills are waiting until it has.
        let has_excess = |charge: &&Charge<'_>| charge.draws.iter().any(|draw| draw.excess > 0);
        let mut posted = Vec::new();
        for (shard, charges) in staged.extract_if(.., |_, charges| {
            is_all_posted || charges.len() >= BUSY_SHARD_CHARGES || charges.iter().any(has_excess)
        }) {
            waiting.contains(&shard).then(|| self.post(shard)).transpose()?;
            posted.extend(charges);
        }
        Ok(Plan { posted, staged })
    }

    /// Posts the shard whose turn it is, if any has charges.
    pub(super) fn post_next_shard(&self) -> Result<()> {
        let (shards, last) = (self.staged_shards()?, self.last_posted_shard.load(Relaxed));
        let Some(&next) = shards.iter().find(|&&it| it > last).or(shards.first()) else {
            return Ok(());
        };
        self.last_posted_shard.store(next, Relaxed);
        self.post(next)
    }

    pub(super) fn post_all(&self) -> Result<()> {
        self.staged_shards()?.into_iter().try_for_each(|shard| self.post(shard))
    }

    /// Brings these accounts' figures up to date for a read. If the store cannot be written, the read
    /// goes ahead on figures that lag.
    pub(super) fn post_accounts(&self, accounts: impl IntoIterator<Item = AccountId>) {
        let wanted: HashSet<_> = accounts.into_iter().map(shard_of).collect();
        let mut shards = self.staged_shards().unwrap_or_default();
        shards.retain(|shard| wanted.contains(shard));
        let _ = shards.into_iter().try_for_each(|shard| self.post(shard));
    }

    /// The same, for the accounts that these budgets or their keys belong to.
    pub(super) fn post_budgets<'a>(&self, budgets: impl IntoIterator<Item = &'a BudgetId>) {
        let account_of = |budget: &BudgetId| match budget.owner {
            Owner::Account(id) => Some(id),
            Owner::Key(id) => {
                let sql = "SELECT account FROM keys WHERE id = ?";
                self.read(|db| db.number(sql, [id.0])).ok().map(AccountId)
            }
        };
        let accounts: Vec<_> = budgets.into_iter().filter_map(account_of).collect();
        if !accounts.is_empty() {
            self.post_accounts(accounts);
        }
    }

    fn post(&self, shard: Shard) -> Result<()> {
        self.transact_posting(Access::ROWS, Durability::Lazy, |db, poster| {
            post_where(db, poster, "shard", shard)
        })
    }

    /// In order.
    pub(in crate::store) fn staged_shards(&self) -> Result<Vec<Shard>> {
        // One index look-up per shard, where `DISTINCT` would read every row.
        let sql = "WITH RECURSIVE shards (shard) AS (
                SELECT min(shard) FROM staged
                UNION ALL SELECT (SELECT min(shard) FROM staged WHERE shard > shards.shard)
                FROM shards WHERE shard IS NOT NULL)
            SELECT shard FROM shards WHERE shard IS NOT NULL";
        self.read(|db| db.all(sql, (), |row| row.get(0)))
    }
}

impl Plan<'_> {
    pub fn stage(&self, db: &Db, holder: Holder) -> Result<()> {
        let mut rows = Vec::new();
        for (shard, charges) in &self.staged {
            let mut records = Vec::new();
            charges.iter().try_for_each(|charge| record::encode(charge, &mut records))?;
            rows.push((*shard, holder.0, records));
        }
        db.run_rows("INSERT INTO staged (shard, holder, records) VALUES {rows}", "?, ?, ?", &rows)
    }
}

/// Must come before the holder's allowances are freed, in the same transaction.
pub fn post_holder(db: &Db, poster: &mut Poster, holder: Holder) -> Result<()> {
    post_where(db, poster, "holder", holder.0)
}

/// Deleting the rows claims them: a second process waits for this one, and then finds them gone.
fn post_where(db: &Db, poster: &mut Poster, column: &str, value: i64) -> Result<()> {
    let sql = format!("DELETE FROM staged WHERE {column} = ? RETURNING id, holder, records");
    let mut batches = db.all(&sql, [value], Row::tuple::<(i64, i64, Vec<u8>)>)?;
    batches.sort_unstable_by_key(|(id, ..)| *id);
    let mut charges = Vec::new();
    for (id, holder, records) in &batches {
        let (intact, damaged_bytes) = record::salvage(records);
        if damaged_bytes > 0 {
            poster.skip_damaged(*id, damaged_bytes);
        }
        charges.extend(intact.into_iter().map(|charge| (Payer::Running(Holder(*holder)), charge)));
    }
    db.lock(&posting::budgets(charges.iter().map(|(_, charge)| charge)))?;
    poster.post(db, &charges.iter().map(|(payer, charge)| (*payer, charge)).collect::<Vec<_>>())
}

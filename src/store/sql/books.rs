//! Credits, reported usage, and how far each journal has been folded.

use std::ops::Range;
use std::time::Duration;

use super::entries::NewEntry;
use super::idempotency::IdempotentRequest;
use super::poster::Poster;
use super::{Access, Db, Durability, SqlStore, debts, posting, reports, retention, vaults};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Charge, Money, record};
use crate::errors::Failure;
use crate::store::{
    Books, Credit, EntryKind, Holder, MONEY_IN_VAULT, Payer, Posted, Result, StoreError,
    UsageReport,
};

const RETENTION_REST: Duration = Duration::from_millis(900);

impl Books for SqlStore {
    fn credit(&self, credit: &Credit, now: Timestamp) -> Result<Posted> {
        let fingerprint = credit.amount.to_string();
        let once = IdempotentRequest::new(
            credit.account,
            "credit",
            credit.idempotency_key.as_deref(),
            &fingerprint,
        );
        self.post_accounts([credit.account]);
        self.transact(Access::Registry, Durability::Synced, |db| {
            let earlier = once.recall(db, now)?;
            let id = match earlier {
                Some(id) => id,
                None => add_credit(db, credit, now)
                    .and_then(|id| once.remember(db, id, now).map(|()| id))?,
            };
            posted(db, credit.account, id, earlier.is_some())
        })
    }

    fn recall_usage(&self, report: &UsageReport, now: Timestamp) -> Result<Option<Posted>> {
        self.post_accounts([report.account]);
        self.snapshot(|db| {
            let earlier = once(report).recall(db, now)?;
            earlier.map(|entry| posted(db, report.account, entry, true)).transpose()
        })
    }

    fn post_usage(
        &self,
        report: &UsageReport,
        holder: Holder,
        charge: &Charge<'_>,
        now: Timestamp,
    ) -> Result<Posted> {
        self.post_accounts([report.account]);
        // The balance's lock is what makes copies of a request take turns.
        let (once, balance) = (once(report), BudgetId::balance(report.account));
        let mut budgets = posting::budgets([charge]);
        budgets.push(&balance);
        self.transact(Access::Budgets(&budgets), Durability::Synced, |db| {
            if let Some(entry) = once.recall(db, now)? {
                return posted(db, report.account, entry, true);
            }
            let entry = posting::post_now(db, holder, charge)?;
            once.remember(db, entry, now)?;
            posted(db, report.account, entry, false)
        })
    }

    fn fold(
        &self,
        payer: Payer,
        journal: &str,
        bytes: Range<u64>,
        charges: &[Charge<'_>],
    ) -> Result<u64> {
        let (start, end) = (bytes.start as i64, bytes.end as i64);
        self.note_key_use(charges)?;
        let plan = self.plan(payer, charges)?;
        let budgets = posting::budgets(plan.posted.iter().copied());
        let posted: Vec<_> = plan.posted.iter().map(|&charge| (payer, charge)).collect();
        let fold = |db: &Db, poster: &mut Poster| {
            // An update, so that a repeat waits for the first attempt if that is still running.
            let sql = "INSERT INTO journals VALUES (?, ?)
                ON CONFLICT (name) DO UPDATE SET folded = journals.folded RETURNING folded";
            match db.number(sql, (journal, record::HEADER.len() as i64))? {
                folded if folded > start => return Ok(folded.unsigned_abs()),
                folded if folded < start => return Err(StoreError::Rewound),
                _ => db.run("UPDATE journals SET folded = ? WHERE name = ?", (end, journal))?,
            };
            plan.stage(db, payer.holder())?;
            poster.post(db, &posted).map(|()| bytes.end)
        };
        let access = Access::Budgets(&budgets);
        match payer {
            Payer::Running(holder) => self.transact_as(holder, access, Durability::Lazy, fold),
            Payer::Recovering(_) => self.transact_posting(access, Durability::Lazy, fold),
        }
    }

    fn post_some(&self) -> Result<()> {
        self.post_next_shard()
    }

    fn folded(&self, journal: &str) -> Result<Option<u64>> {
        let sql = "SELECT folded FROM journals WHERE name = ?";
        self.read(|db| db.first(sql, [journal], |row| row.get(0).map(i64::unsigned_abs)))
    }

    fn sync(&self) -> Result<()> {
        // SQLite syncs only for a transaction that changed something.
        self.transact(Access::ROWS, Durability::Synced, |db| {
            db.set_counter("syncs", db.counter("syncs")? + 1)
        })
    }

    fn retire(&self, cutoff: Timestamp, now: Timestamp) -> Result<bool> {
        self.paced("retired_at", RETENTION_REST, now, |db| retention::retire(db, cutoff, now))
    }
}

fn once(report: &UsageReport) -> IdempotentRequest<'_> {
    let key = report.idempotency_key.as_deref();
    IdempotentRequest::new(report.account, "usage", key, &report.fingerprint)
}

/// Returns the new entry's id.
pub fn add_credit(db: &Db, credit: &Credit, now: Timestamp) -> Result<i64> {
    if vaults::has_vault(db, credit.account)? {
        return Err(Failure::invalid("body.amount", MONEY_IN_VAULT).into());
    }
    NewEntry::new(credit.account, EntryKind::Credit, credit.amount, &credit.request_id, now)
        .credit(db)
}

/// An entry, with its account as it stands now.
pub fn posted(db: &Db, account: AccountId, entry: i64, replayed: bool) -> Result<Posted> {
    let budget = BudgetId::balance(account).to_string();
    let balance = db.number("SELECT credited - spent FROM budgets WHERE name = ?", [&budget])?;
    let [balance, owed] = [balance, debts::owed(db, &budget)?].map(Money::from_units);
    Ok(Posted { entry: reports::entry(db, entry)?, balance, owed, replayed })
}

//! The ledger's mirror of each vault's balance.
//!
//! For an account with a vault, `credited = observed + settled` and `unsettled = spent - settled`.
//! Its balance is therefore the vault's, less what is unsettled.

use std::time::Duration;

use super::entries::{NewEntry, announce};
use super::outbox::is_in_flight;
use super::{Access, Db, Durability, Row, SqlStore, debts};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Money};
use crate::errors::Failure;
use crate::store::{EntryKind, Page, Result, VaultRow, VaultTotals, Vaults};

pub const JOINED: &str =
    "FROM vaults v JOIN accounts a ON a.id = v.account JOIN budgets b ON b.name = a.balance";
pub const COLUMNS: &str = "v.account, a.name, v.contract, v.observed, v.observed_at, v.settled, b.spent - v.settled, v.unsettled_since,
    coalesce(b.ceiling > v.settled, TRUE)";
/// How soon a vault is read again if a deduction made its reading unsafe to use.
const REREAD_AFTER: Duration = Duration::from_secs(1);

impl Vaults for SqlStore {
    fn take_due_vault(&self, now: Timestamp, next: Timestamp) -> Result<Option<VaultRow>> {
        let sql =
            format!("SELECT {COLUMNS} {JOINED} WHERE v.due_at <= ? ORDER BY v.due_at LIMIT 1");
        let Some(vault) = self.read(|db| db.first(&sql, [now.0], vault_row))? else {
            return Ok(None);
        };
        self.transact(Access::ROWS, Durability::Lazy, |db| {
            db.run("UPDATE vaults SET due_at = ? WHERE account = ?", (next.0, vault.id.0))
        })?;
        Ok(Some(vault))
    }

    fn observe_vault(
        &self,
        seen: &VaultRow,
        balance: Money,
        unsettled_max: Money,
        now: Timestamp,
    ) -> Result<()> {
        self.transact(Access::All, Durability::Lazy, |db| {
            let vault = vault(db, seen.id)?;
            if vault.settled != seen.settled || is_in_flight(db, vault.id)? {
                let sql = "UPDATE vaults SET due_at = least(due_at, ?) WHERE account = ?";
                return db.run(sql, (now.after(REREAD_AFTER).0, vault.id.0)).map(drop);
            }
            db.run(
                "UPDATE vaults SET observed = ?, observed_at = ? WHERE account = ?",
                (balance.units(), now.0, vault.id.0),
            )?;
            let change = balance.units() - vault.vault_balance.units();
            if change != 0 {
                NewEntry::new(vault.id, EntryKind::Vault, Money::from_units(change), "", now)
                    .credit(db)?;
            }
            if change < 0 || (vault.collectable && unsettled_max == Money::ZERO) {
                // What processes have been granted may no longer be there.
                debts::recall_allowances(db, &BudgetId::balance(vault.id).to_string())?;
            }
            set_ceiling(db, &vault, unsettled_max)
        })
    }

    fn vaults(&self, page: Page) -> Result<Vec<VaultRow>> {
        let _ = self.post_all();
        let sql =
            format!("SELECT {COLUMNS} {JOINED} WHERE v.account > ? ORDER BY v.account LIMIT ?");
        self.read(|db| db.all(&sql, (page.after.unwrap_or(0), page.limit), vault_row))
    }

    fn vault_totals(&self) -> Result<VaultTotals> {
        let owing = self.read(|db| {
            db.all(&format!("SELECT {COLUMNS} {JOINED} WHERE b.spent > v.settled"), (), vault_row)
        })?;
        let total = |part: fn(&VaultRow) -> Money| {
            owing.iter().map(part).fold(Money::ZERO, Money::saturating_add)
        };
        let unsettled_since = owing.iter().filter_map(|vault| vault.unsettled_since).min();
        let sql = format!("SELECT count(*) {JOINED} WHERE b.ceiling <= v.settled");
        Ok(VaultTotals {
            uncollectable: self.read(|db| db.number(&sql, ()))?,
            unsettled: total(|it| it.unsettled),
            shortfall: total(|it| it.shortfall),
            unsettled_since,
        })
    }
}

pub fn attach(db: &Db, account: AccountId, contract: &str) -> Result<()> {
    let attached = db.run(
        "INSERT INTO vaults (account, contract) VALUES (?, ?) ON CONFLICT DO NOTHING",
        (account.0, contract),
    )?;
    (attached > 0)
        .then_some(())
        .ok_or_else(|| Failure::invalid("body.vault", "another account has this vault").into())
}

pub fn has_vault(db: &Db, account: AccountId) -> Result<bool> {
    Ok(db.number("SELECT count(*) FROM vaults WHERE account = ?", [account.0])? > 0)
}

/// No more than `unsettled_max` can be spent beyond what has been settled.
pub fn set_ceiling(db: &Db, vault: &VaultRow, unsettled_max: Money) -> Result<()> {
    let sql = "UPDATE budgets SET ceiling = ?1 WHERE name = ?2 AND coalesce(ceiling, -1) != ?1";
    let moved = db.run(
        sql,
        (
            vault.settled.saturating_add(unsettled_max).units(),
            BudgetId::balance(vault.id).to_string(),
        ),
    )? > 0;
    if moved { announce(db, vault.id) } else { Ok(()) }
}

pub fn vault(db: &Db, account: AccountId) -> Result<VaultRow> {
    let found = db.first(
        &format!("SELECT {COLUMNS} {JOINED} WHERE v.account = ?"),
        [account.0],
        vault_row,
    )?;
    found.ok_or(crate::store::StoreError::UnknownAccount)
}

pub fn vault_row(row: &Row<'_>) -> Result<VaultRow> {
    let (observed, unsettled): (i64, i64) = (row.get(3)?, row.get(6)?);
    Ok(VaultRow {
        id: AccountId(row.get(0)?),
        account: row.get(1)?,
        contract: row.get(2)?,
        vault_balance: Money::from_units(observed),
        read_at: row.get::<Option<i64>>(4)?.map(Timestamp),
        settled: Money::from_units(row.get(5)?),
        unsettled: Money::from_units(unsettled),
        unsettled_since: row.get::<Option<i64>>(7)?.map(Timestamp),
        shortfall: Money::from_units((unsettled - observed).max(0)),
        collectable: row.get(8)?,
    })
}

//! Accounts and keys.

use rusqlite::{Connection, Row};

use super::{Commit, SqliteStore, Statements, next_revision};
use crate::clock::Timestamp;
use crate::ids::{AccountId, KeyId};
use crate::ledger::{BudgetId, Money};
use crate::store::{
    AccountRow, Change, KeyDigest, KeyRow, NewKey, Page, Registry, Result, StoreError,
};

const ACCOUNTS: &str = "SELECT a.id, a.name, b.credited - b.spent, a.created_at
    FROM accounts a JOIN budgets b ON b.name = a.balance";
const KEYS: &str =
    "SELECT k.id, k.account, a.name, k.hash, k.prefix, k.terms, k.revoked, k.created_at
    FROM keys k JOIN accounts a ON a.id = k.account";

impl Registry for SqliteStore {
    fn create_account(&self, name: &str, now: Timestamp) -> Result<AccountRow> {
        self.write(Commit::Synced, |db| {
            let id = db.number("SELECT max(id) FROM accounts", [])? + 1;
            let balance = BudgetId::balance(AccountId(id)).to_string();
            let inserted = db.run(
                "INSERT INTO accounts (id, name, balance, created_at, revision) VALUES (?, ?, ?, ?, ?)
                 ON CONFLICT (name) DO NOTHING",
                (id, name, &balance, now.0, next_revision(db)?),
            )?;
            if inserted == 0 {
                return Err(StoreError::AccountExists);
            }
            db.run("INSERT INTO budgets (name) VALUES (?)", [balance])?;
            account(db, name)
        })
    }

    fn account(&self, name: &str) -> Result<AccountRow> {
        self.read(|db| account(db, name))
    }

    fn accounts(&self, page: Page) -> Result<Vec<AccountRow>> {
        let sql = format!("{ACCOUNTS} WHERE a.id > ? ORDER BY a.id LIMIT ?");
        self.read(|db| db.all(&sql, (page.after.unwrap_or(0), page.limit), account_row))
    }

    fn create_key(&self, new: &NewKey, now: Timestamp) -> Result<KeyRow> {
        self.write(Commit::Synced, |db| {
            db.run(
                "INSERT INTO keys (account, hash, prefix, terms, created_at, revision) VALUES (?, ?, ?, ?, ?, ?)",
                (new.account.0, new.digest.hash, new.digest.prefix, &new.terms, now.0, next_revision(db)?),
            )?;
            key(db, KeyId(db.last_insert_rowid()))
        })
    }

    fn key(&self, id: KeyId) -> Result<KeyRow> {
        self.read(|db| key(db, id))
    }

    fn keys(&self, account: Option<AccountId>, page: Page) -> Result<Vec<KeyRow>> {
        let owned = if account.is_some() { "k.account = ?1" } else { "?1 IS NULL" };
        let sql = format!("{KEYS} WHERE {owned} AND k.id > ?2 ORDER BY k.id LIMIT ?3");
        let params = (account.map(|id| id.0), page.after.unwrap_or(0), page.limit);
        self.read(|db| db.all(&sql, params, key_row))
    }

    fn revoke_key(&self, id: KeyId) -> Result<KeyRow> {
        self.write(Commit::Synced, |db| {
            db.run(
                "UPDATE keys SET revoked = 1, revision = ? WHERE id = ?",
                (next_revision(db)?, id.0),
            )?;
            key(db, id)
        })
    }

    fn changes(&self, revision: i64, visit: &mut dyn FnMut(Change) -> Result<()>) -> Result<i64> {
        self.read(|db| {
            let latest = db.number("SELECT value FROM counters WHERE name = 'revision'", [])?;
            if latest > revision {
                let mut accounts =
                    db.prepare_cached(&format!("{ACCOUNTS} WHERE a.revision > ?"))?;
                accounts
                    .query_map([revision], account_row)?
                    .try_for_each(|row| visit(Change::Account(row?)))?;
                let mut keys = db.prepare_cached(&format!("{KEYS} WHERE k.revision > ?"))?;
                keys.query_map([revision], key_row)?
                    .try_for_each(|row| visit(Change::Key(row?)))?;
            }
            Ok(latest)
        })
    }
}

fn account(db: &Connection, name: &str) -> Result<AccountRow> {
    db.first(&format!("{ACCOUNTS} WHERE a.name = ?"), [name], account_row)?
        .ok_or(StoreError::UnknownAccount)
}

fn key(db: &Connection, id: KeyId) -> Result<KeyRow> {
    db.first(&format!("{KEYS} WHERE k.id = ?"), [id.0], key_row)?.ok_or(StoreError::UnknownKey)
}

fn account_row(row: &Row<'_>) -> rusqlite::Result<AccountRow> {
    Ok(AccountRow {
        id: AccountId(row.get(0)?),
        name: row.get(1)?,
        balance: Money::from_units(row.get(2)?),
        created_at: Timestamp(row.get(3)?),
    })
}

fn key_row(row: &Row<'_>) -> rusqlite::Result<KeyRow> {
    Ok(KeyRow {
        id: KeyId(row.get(0)?),
        account: AccountId(row.get(1)?),
        account_name: row.get(2)?,
        digest: KeyDigest { hash: row.get(3)?, prefix: row.get(4)? },
        terms: row.get(5)?,
        revoked: row.get(6)?,
        created_at: Timestamp(row.get(7)?),
    })
}

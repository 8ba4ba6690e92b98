//! Accounts and keys.

use std::sync::Arc;

use foldhash::HashMap;
use rusqlite::{Connection, Row};

use super::{Commit, Json, SqliteStore, Statements, books, next_revision, vaults};
use crate::auth::{AccountRecord, KeyRecord};
use crate::clock::Timestamp;
use crate::ids::{AccountId, KeyId};
use crate::ledger::{BudgetId, Money};
use crate::store::{
    AccountRow, Change, Credit, Edit, Imported, ImportedKey, KeyDigest, KeyRow, NewKey, Page,
    Registry, Result, StoreError,
};

pub const ACCOUNTS: &str = "SELECT a.id, a.name, b.credited - b.spent, a.record, a.created_at
    FROM accounts a JOIN budgets b ON b.name = a.balance";
const KEYS: &str =
    "SELECT k.id, a.name, k.record, k.created_at FROM keys k JOIN accounts a ON a.id = k.account";

impl Registry for SqliteStore {
    fn create_account(
        &self,
        name: &str,
        record: &AccountRecord,
        now: Timestamp,
    ) -> Result<AccountRow> {
        self.write(Commit::Synced, |db| {
            let id = add_account(db, name, record, now)?.ok_or(StoreError::AccountExists)?;
            record.vault.as_ref().map(|contract| vaults::attach(db, id, contract)).transpose()?;
            account(db, name)
        })
    }

    fn edit_account(&self, name: &str, edit: Edit<'_, AccountRecord>) -> Result<AccountRow> {
        self.write(Commit::Synced, |db| {
            let mut row = account(db, name)?;
            edit(&mut row.record)?;
            let sql = "UPDATE accounts SET record = ?, revision = ? WHERE id = ?";
            db.run(sql, (Json(&row.record), next_revision(db)?, row.id.0)).map(|_| row)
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
            let id = add_key(db, new.account, &new.record, now)?;
            add_digest(db, id, new.digest, 0)?;
            key(db, id)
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

    fn edit_key(&self, id: KeyId, edit: Edit<'_, KeyRecord>) -> Result<KeyRow> {
        self.write(Commit::Synced, |db| {
            let mut row = key(db, id)?;
            edit(&mut row.record)?;
            let sql = "UPDATE OR IGNORE keys SET record = ?, revision = ? WHERE id = ?";
            let updated = db.run(sql, (Json(&row.record), next_revision(db)?, id.0))?;
            if updated > 0 { Ok(row) } else { Err(StoreError::app_id_taken(&row.record)) }
        })
    }

    fn rotate_key(&self, id: KeyId, digest: KeyDigest, retire_at: Timestamp) -> Result<KeyRow> {
        self.write(Commit::Synced, |db| {
            let row = key(db, id)?;
            db.run(
                "UPDATE digests SET retires_at = min(coalesce(retires_at, ?1), ?1) WHERE key = ?2",
                (retire_at.0, id.0),
            )?;
            db.run("UPDATE keys SET revision = ? WHERE id = ?", (next_revision(db)?, id.0))?;
            add_digest(db, id, digest, 0).map(|()| row)
        })
    }

    fn import(&self, keys: &[ImportedKey], request_id: &str, now: Timestamp) -> Result<Imported> {
        self.write(Commit::Synced, |db| {
            let mut done = Imported { keys: keys.len(), ..Imported::default() };
            for (position, key) in keys.iter().enumerate() {
                let added = add_account(db, &key.account, &AccountRecord::default(), now)?;
                done.new_accounts += usize::from(added.is_some());
                let account =
                    added.map_or_else(|| account(db, &key.account).map(|row| row.id), Ok)?;
                add_digest(db, add_key(db, account, &key.record, now)?, key.digest, position)?;
                if key.opening_balance > Money::ZERO {
                    let (amount, request_id) = (key.opening_balance, request_id.to_owned());
                    books::add_credit(
                        db,
                        &Credit { account, amount, request_id, idempotency_key: None },
                        now,
                    )?;
                    done.credited = done.credited.saturating_add(amount);
                }
            }
            Ok(done)
        })
    }

    fn spend_nonce(
        &self,
        key: KeyId,
        nonce: &[u8],
        expires_at: Timestamp,
        now: Timestamp,
    ) -> Result<bool> {
        let sql = "INSERT INTO nonces VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET expires_at = ?3 WHERE expires_at < ?4";
        self.write(Commit::Lazy, |db| Ok(db.run(sql, (key.0, nonce, expires_at.0, now.0))? > 0))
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
                changed_keys(db, revision, visit)?;
            }
            Ok(latest)
        })
    }
}

fn changed_keys(
    db: &Connection,
    revision: i64,
    visit: &mut dyn FnMut(Change) -> Result<()>,
) -> Result<()> {
    let mut statement = db.prepare_cached(
        "SELECT k.id, k.account, k.record, d.hash, d.prefix, d.retires_at
         FROM keys k CROSS JOIN digests d ON d.key = k.id WHERE k.revision > ?",
    )?;
    // Most keys have the same record as many others: it is parsed once, and they share it.
    let mut records: HashMap<String, Arc<KeyRecord>> = HashMap::default();
    let mut change = |row: &Row<'_>| {
        let record = match records.get(row.get_ref(2)?.as_str()?) {
            Some(record) => record.clone(),
            None => records.entry(row.get(2)?).or_insert(row.get::<_, Json<_>>(2)?.0).clone(),
        };
        Ok(Change::Key {
            id: KeyId(row.get(0)?),
            account: AccountId(row.get(1)?),
            record,
            digest: KeyDigest { hash: row.get(3)?, prefix: row.get(4)? },
            retires_at: row.get::<_, Option<i64>>(5)?.map(Timestamp),
        })
    };
    statement.query_map([revision], &mut change)?.try_for_each(|change| visit(change?))
}

/// `None` if the name is taken.
fn add_account(
    db: &Connection,
    name: &str,
    record: &AccountRecord,
    now: Timestamp,
) -> Result<Option<AccountId>> {
    let id = AccountId(db.number("SELECT max(id) FROM accounts", [])? + 1);
    let balance = BudgetId::balance(id).to_string();
    let inserted = db.run(
        "INSERT INTO accounts (id, name, balance, record, created_at, revision) VALUES (?, ?, ?, ?, ?, ?)
         ON CONFLICT (name) DO NOTHING",
        (id.0, name, &balance, Json(record), now.0, next_revision(db)?),
    )?;
    (inserted > 0)
        .then(|| db.run("INSERT INTO budgets (name) VALUES (?)", [balance]).map(|_| id))
        .transpose()
}

fn add_key(
    db: &Connection,
    account: AccountId,
    record: &KeyRecord,
    now: Timestamp,
) -> Result<KeyId> {
    let sql = "INSERT INTO keys (account, record, created_at, revision) VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING";
    let inserted = db.run(sql, (account.0, Json(record), now.0, next_revision(db)?))?;
    if inserted > 0 {
        Ok(KeyId(db.last_insert_rowid()))
    } else {
        Err(StoreError::app_id_taken(record))
    }
}

fn add_digest(db: &Connection, key: KeyId, digest: KeyDigest, position: usize) -> Result<()> {
    let sql = "INSERT INTO digests (key, hash, prefix) VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
    (db.run(sql, (key.0, digest.hash, digest.prefix))? > 0)
        .then_some(())
        .ok_or(StoreError::KeyExists(position))
}

fn account(db: &Connection, name: &str) -> Result<AccountRow> {
    db.first(&format!("{ACCOUNTS} WHERE a.name = ?"), [name], account_row)?
        .ok_or(StoreError::UnknownAccount)
}

fn key(db: &Connection, id: KeyId) -> Result<KeyRow> {
    db.first(&format!("{KEYS} WHERE k.id = ?"), [id.0], key_row)?.ok_or(StoreError::UnknownKey)
}

pub fn account_row(row: &Row<'_>) -> rusqlite::Result<AccountRow> {
    Ok(AccountRow {
        id: AccountId(row.get(0)?),
        name: row.get(1)?,
        balance: Money::from_units(row.get(2)?),
        record: row.get::<_, Json<_>>(3)?.0,
        created_at: Timestamp(row.get(4)?),
    })
}

fn key_row(row: &Row<'_>) -> rusqlite::Result<KeyRow> {
    Ok(KeyRow {
        id: KeyId(row.get(0)?),
        account_name: row.get(1)?,
        record: row.get::<_, Json<_>>(2)?.0,
        created_at: Timestamp(row.get(3)?),
    })
}

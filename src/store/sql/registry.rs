//! Accounts and keys.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Access, Db, Durability, Json, Row, SqlStore, books, next_revision, vaults};
use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId};
use crate::domain::{AccountRecord, BudgetId, KeyRecord, Money};
use crate::errors::{Failure, Reason};
use crate::store::{
    AccountRow, Change, Credit, Edit, Imported, ImportedKey, KeyDigest, KeyRow, NewKey, Page,
    Registry, Result, StoreError,
};

pub const ACCOUNTS: &str = "SELECT a.id, a.name, b.credited - b.spent, a.record, a.created_at,
    (SELECT coalesce(sum(owed), 0) FROM debts WHERE budget = a.balance AND owed > 0),
    (SELECT coalesce(sum(count), 0) FROM free_cuts WHERE account = a.id), b.credited
    FROM accounts a JOIN budgets b ON b.name = a.balance";
const KEYS: &str = "SELECT k.id, a.name, k.record, k.created_at, u.day
    FROM keys k JOIN accounts a ON a.id = k.account LEFT JOIN key_use u ON u.key = k.id";
/// The floors keep ids that a rewind has lost from being given out again.
const LAST_ACCOUNT_ID: &str = "SELECT greatest(coalesce((SELECT max(id) FROM accounts), 0),
    greatest(coalesce((SELECT value FROM counters WHERE name = 'account_floor'), 0), account_floor()))";
const LAST_KEY_ID: &str = "SELECT greatest(coalesce((SELECT max(id) FROM keys), 0),
    coalesce((SELECT value FROM counters WHERE name = 'key_floor'), 0))";

impl Registry for SqlStore {
    fn create_account(
        &self,
        name: &str,
        record: &AccountRecord,
        now: Timestamp,
    ) -> Result<AccountRow> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            let id = add_account(db, name, record, next_revision(db)?, now)?
                .ok_or(StoreError::AccountExists)?;
            record.vault.as_ref().map(|contract| vaults::attach(db, id, contract)).transpose()?;
            account(db, name)
        })
    }

    fn edit_account(&self, name: &str, edit: Edit<'_, AccountRecord>) -> Result<AccountRow> {
        self.post_accounts([self.account_id(name)?]);
        self.transact(Access::Registry, Durability::Synced, |db| {
            let mut row = account(db, name)?;
            edit(&mut row.record)?;
            save_account(db, &row).map(|()| row)
        })
    }

    fn account(&self, name: &str) -> Result<AccountRow> {
        self.post_accounts([self.account_id(name)?]);
        self.read(|db| account(db, name))
    }

    fn account_id(&self, name: &str) -> Result<AccountId> {
        let sql = "SELECT id FROM accounts WHERE name = ?";
        let found = self.read(|db| db.first(sql, [name], |row| row.get(0).map(AccountId)))?;
        found.ok_or(StoreError::UnknownAccount)
    }

    fn accounts(&self, search: &str, page: Page) -> Result<Vec<AccountRow>> {
        // The email address is the last field of a record, so nothing but its text follows its name.
        let sql = format!(
            r#"{ACCOUNTS} WHERE a.id > ?1 AND (lower(a.name) LIKE ?2 ESCAPE '!'
                OR lower(a.record) LIKE '%"email":"' || ?2 || '"}}' ESCAPE '!') ORDER BY a.id LIMIT ?3"#
        );
        let literal = search
            .to_lowercase()
            .replace('!', "!!")
            .replace('%', "!%")
            .replace('_', "!_")
            .replace('\0', "\u{fffd}");
        let params = (page.after.unwrap_or(0), format!("%{literal}%"), page.limit);
        let read = || self.read(|db| db.all(&sql, params.clone(), account_row));
        let rows = read()?;
        // They are read again even if nothing is staged now, since another process may have just posted.
        self.post_accounts(rows.iter().map(|row| row.id));
        read()
    }

    fn create_key(&self, new: &NewKey, now: Timestamp) -> Result<KeyRow> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            new.keys_max.map_or(Ok(()), |max| check_room_for_key(db, new.account, max))?;
            let id = add_key(db, new.account, &new.record, next_revision(db)?, now)?;
            add_digest(db, id, new.digest, 0)?;
            key(db, id)
        })
    }

    fn key(&self, id: KeyId) -> Result<KeyRow> {
        self.read(|db| key(db, id))
    }

    fn keys(&self, account: Option<AccountId>, page: Page) -> Result<Vec<KeyRow>> {
        let owned = owned_by("k.account", account);
        let sql = format!("{KEYS} WHERE {owned} AND k.id > ?2 ORDER BY k.id LIMIT ?3");
        let params = (account.map(|id| id.0), page.after.unwrap_or(0), page.limit);
        self.read(|db| db.all(&sql, params, key_row))
    }

    fn edit_key(&self, id: KeyId, edit: Edit<'_, KeyRecord>) -> Result<KeyRow> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            let mut row = key(db, id)?;
            edit(&mut row.record)?;
            let sql = "UPDATE keys SET record = ?1, app_id = ?2, revision = ?3
                WHERE id = ?4 AND NOT EXISTS (SELECT 1 FROM keys WHERE app_id = ?2 AND id != ?4)";
            let updated = db.run(
                sql,
                (Json(&row.record), &row.record.terms.app_id, next_revision(db)?, id.0),
            )?;
            if updated > 0 { Ok(row) } else { Err(StoreError::app_id_taken(&row.record)) }
        })
    }

    fn rotate_key(&self, id: KeyId, digest: KeyDigest, retire_at: Timestamp) -> Result<KeyRow> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            let row = key(db, id)?;
            if row.record.revoked {
                return Err(Failure::invalid("params.id", "a revoked key cannot be rotated").into());
            }
            db.run(
                "UPDATE digests SET retires_at = least(coalesce(retires_at, ?1), ?1) WHERE key = ?2",
                (retire_at.0, id.0),
            )?;
            db.run("UPDATE keys SET revision = ? WHERE id = ?", (next_revision(db)?, id.0))?;
            add_digest(db, id, digest, 0).map(|()| row)
        })
    }

    fn import(&self, keys: &[ImportedKey], request_id: &str, now: Timestamp) -> Result<Imported> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            let mut done = Imported { keys: keys.len(), ..Imported::default() };
            let (revision, mut accounts) = (next_revision(db)?, HashMap::default());
            for (position, key) in keys.iter().enumerate() {
                let account = match accounts.entry(&key.account) {
                    Entry::Occupied(known) => *known.get(),
                    Entry::Vacant(new) => {
                        let added = add_account(
                            db,
                            &key.account,
                            &AccountRecord::default(),
                            revision,
                            now,
                        )?;
                        done.new_accounts += usize::from(added.is_some());
                        *new.insert(
                            added
                                .map_or_else(|| account(db, &key.account).map(|row| row.id), Ok)?,
                        )
                    }
                };
                add_digest(
                    db,
                    add_key(db, account, &key.record, revision, now)?,
                    key.digest,
                    position,
                )?;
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
        let sql = "INSERT INTO nonces VALUES (?1, ?2, ?3)
            ON CONFLICT (key, nonce) DO UPDATE SET expires_at = ?3 WHERE nonces.expires_at < ?4";
        self.transact(Access::ROWS, Durability::Lazy, |db| {
            Ok(db.run(sql, (key.0, nonce, expires_at.0, now.0))? > 0)
        })
    }

    fn changes(&self, revision: i64, visit: &mut dyn FnMut(Change) -> Result<()>) -> Result<i64> {
        if self.read(|db| self.witness.revision(db))? <= revision {
            return Ok(revision);
        }
        self.snapshot(|db| {
            let latest = self.witness.revision(db)?;
            let sql = format!("{ACCOUNTS} WHERE a.revision > ?");
            db.each(&sql, [revision], |row| visit(Change::Account(account_row(row)?.into())))?;
            changed_keys(db, revision, visit)?;
            self.witness.remember(db, latest).map(|()| latest)
        })
    }

    fn accept_rewind(&self) -> Result<usize> {
        let ended = self.transact(Access::Registry, Durability::Synced, |db| {
            next_revision(db)?;
            db.run("DELETE FROM sign_ins", ())
        })?;
        self.witness.forget_revision();
        Ok(ended)
    }
}

fn changed_keys(db: &Db, revision: i64, visit: &mut dyn FnMut(Change) -> Result<()>) -> Result<()> {
    let sql = "SELECT k.id, k.account, k.record, d.hash, d.prefix, d.retires_at
        FROM keys k CROSS JOIN digests d WHERE d.key = k.id AND k.revision > ?";
    // Most keys have the same record as many others: it is parsed once, and they share it.
    let mut records: HashMap<String, Arc<KeyRecord>> = HashMap::default();
    db.each(sql, [revision], |row| {
        let record = match records.entry(row.get(2)?) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(row.get::<Json<_>>(2)?.0).clone(),
        };
        visit(Change::Key {
            id: KeyId(row.get(0)?),
            account: AccountId(row.get(1)?),
            record,
            digest: KeyDigest { hash: row.get(3)?, prefix: row.get(4)? },
            retires_at: row.get::<Option<i64>>(5)?.map(Timestamp),
        })
    })
}

/// `None` if the name is taken.
pub fn add_account(
    db: &Db,
    name: &str,
    record: &AccountRecord,
    revision: i64,
    now: Timestamp,
) -> Result<Option<AccountId>> {
    let id = AccountId(db.number(LAST_ACCOUNT_ID, ())? + 1);
    let balance = BudgetId::balance(id).to_string();
    let inserted = db.run(
        "INSERT INTO accounts (id, name, balance, record, created_at, revision) VALUES (?, ?, ?, ?, ?, ?)
         ON CONFLICT (name) DO NOTHING",
        (id.0, name, &balance, Json(record), now.0, revision),
    )?;
    (inserted > 0)
        .then(|| db.run("INSERT INTO budgets (name) VALUES (?)", [balance]).map(|_| id))
        .transpose()
}

pub fn save_account(db: &Db, row: &AccountRow) -> Result<()> {
    let sql = "UPDATE accounts SET record = ?, revision = ? WHERE id = ?";
    db.run(sql, (Json(&row.record), next_revision(db)?, row.id.0)).map(drop)
}

fn check_room_for_key(db: &Db, account: AccountId, keys_max: u16) -> Result<()> {
    // A quote inside a JSON string is escaped, so no name can match the pattern.
    let sql =
        r#"SELECT count(*) FROM keys WHERE account = ? AND record NOT LIKE '%"revoked":true%'"#;
    if db.number(sql, [account.0])? < keys_max.into() {
        return Ok(());
    }
    let message = match keys_max {
        0 => "This account's keys are issued by the seller".into(),
        _ => format!("The account may have {keys_max} keys that are not revoked"),
    };
    Err(Failure::from(Reason::KeysTooMany).saying(message).into())
}

fn add_key(
    db: &Db,
    account: AccountId,
    record: &KeyRecord,
    revision: i64,
    now: Timestamp,
) -> Result<KeyId> {
    let id = KeyId(db.number(LAST_KEY_ID, ())? + 1);
    let inserted = db.run(
        "INSERT INTO keys (id, account, record, app_id, created_at, revision) VALUES (?, ?, ?, ?, ?, ?)
         ON CONFLICT DO NOTHING",
        (id.0, account.0, Json(record), &record.terms.app_id, now.0, revision),
    )?;
    if inserted > 0 { Ok(id) } else { Err(StoreError::app_id_taken(record)) }
}

fn add_digest(db: &Db, key: KeyId, digest: KeyDigest, position: usize) -> Result<()> {
    let sql = "INSERT INTO digests (key, hash, prefix) VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
    (db.run(sql, (key.0, digest.hash.as_slice(), digest.prefix))? > 0)
        .then_some(())
        .ok_or(StoreError::KeyExists(position))
}

/// A condition on parameter 1. An `OR` would lose the index, and PostgreSQL must be told the type of
/// a parameter that is compared with nothing.
pub fn owned_by(column: &str, account: Option<AccountId>) -> String {
    account.map_or_else(|| "CAST(?1 AS BIGINT) IS NULL".into(), |_| format!("{column} = ?1"))
}

fn account(db: &Db, name: &str) -> Result<AccountRow> {
    db.first(&format!("{ACCOUNTS} WHERE a.name = ?"), [name], account_row)?
        .ok_or(StoreError::UnknownAccount)
}

fn key(db: &Db, id: KeyId) -> Result<KeyRow> {
    db.first(&format!("{KEYS} WHERE k.id = ?"), [id.0], key_row)?.ok_or(StoreError::UnknownKey)
}

pub fn account_row(row: &Row<'_>) -> Result<AccountRow> {
    Ok(AccountRow {
        id: AccountId(row.get(0)?),
        name: row.get(1)?,
        balance: Money::from_units(row.get(2)?),
        owed: Money::from_units(row.get(5)?),
        credited: Money::from_units(row.get(7)?),
        free_cuts: row.get(6)?,
        record: row.get::<Json<_>>(3)?.0,
        created_at: Timestamp(row.get(4)?),
    })
}

fn key_row(row: &Row<'_>) -> Result<KeyRow> {
    Ok(KeyRow {
        id: KeyId(row.get(0)?),
        account_name: row.get(1)?,
        record: row.get::<Json<_>>(2)?.0,
        created_at: Timestamp(row.get(3)?),
        last_used: row.get::<Option<i64>>(4)?.map(|day| Timestamp(day).date()),
    })
}

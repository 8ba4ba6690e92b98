//! Every account and key, in memory, so that neither a good nor a bad key ever costs a query.

mod reload;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, Ordering};

use arc_swap::ArcSwap;
use dashmap::{DashMap, DashSet};
use foldhash::fast::RandomState;
use parking_lot::Mutex;
pub use reload::AFTER_A_REWIND;

use super::secret;
use super::signature::SignatureFailures;
use crate::base::clock::{Clock, Timestamp};
use crate::base::ids::{AccountId, KeyId};
use crate::domain::{AccountRecord, KeyRecord};
use crate::errors::Reason;
use crate::limits::{BufferQuota, Rates};
use crate::store::{AccountRow, Change, KeyDigest, Store, StoreError};

pub struct Account {
    pub id: AccountId,
    pub name: Box<str>,
    pub record: ArcSwap<AccountRecord>,
    pub buffered_bytes: Arc<BufferQuota>,
    pub rates: Arc<Rates>,
    /// This process is renewing its plan or changing it, and its calls wait.
    pub is_changing_plan: AtomicBool,
    restricted_keys: AtomicI32,
    /// As last seen, so that a rewind that loses a credit can name the account.
    credited: AtomicI64,
}

pub struct Key {
    pub id: KeyId,
    pub account: Arc<Account>,
    pub record: ArcSwap<KeyRecord>,
    pub rates: Arc<Rates>,
    pub signature_failures: SignatureFailures,
}

impl Account {
    /// Revoked keys count too.
    pub fn has_restricted_key(&self) -> bool {
        self.restricted_keys.load(Ordering::Relaxed) > 0
    }

    /// Adds a key's record to that count, or with `-1` takes it out.
    fn count_key(&self, record: &KeyRecord, change: i32) {
        if record.is_restricted() {
            self.restricted_keys.fetch_add(change, Ordering::Relaxed);
        }
    }
}

impl Key {
    /// Checks that the key is still valid. `retires_at` is set if the caller sent a rotated-out
    /// text.
    pub fn check_valid(&self, retires_at: Option<Timestamp>, clock: &Clock) -> Result<(), Reason> {
        let record = self.record.load();
        if record.revoked {
            Err(Reason::KeyRevoked)
        } else if [retires_at, record.terms.expires_at]
            .iter()
            .flatten()
            .any(|&end| end <= clock.now())
        {
            Err(Reason::KeyExpired)
        } else if record.frozen {
            Err(Reason::KeyFrozen)
        } else {
            Ok(())
        }
    }
}

/// One of the texts that a key has had.
struct Credential {
    key: Arc<Key>,
    retires_at: Option<Timestamp>,
    is_grant: bool,
}

#[derive(Default)]
pub struct Directory {
    credentials: DashMap<[u8; 32], Credential, RandomState>,
    prefixes: DashSet<i64, RandomState>,
    keys: DashMap<KeyId, Arc<Key>, RandomState>,
    /// May hold names that their keys no longer have.
    app_ids: DashMap<Box<str>, KeyId, RandomState>,
    accounts: DashMap<AccountId, Arc<Account>, RandomState>,
    account_ids: DashMap<Box<str>, AccountId, RandomState>,
    /// How far the store's changes have been followed. No call takes this lock.
    position: Mutex<Position>,
    behind: AtomicBool,
}

#[derive(Default)]
struct Position {
    revision: i64,
    /// The store has gone back in time, and all of it must be read again.
    is_lost: bool,
}

impl Directory {
    /// The key with this text, if it is still in force.
    pub fn key(&self, text: &[u8], clock: &Clock) -> Result<Arc<Key>, Reason> {
        match self.find(text, clock) {
            Some((key, validity)) => validity.map(|()| key),
            None if secret::prefix(text).is_some_and(|prefix| self.prefixes.contains(&prefix)) => {
                Err(Reason::KeyInvalid)
            }
            None => Err(Reason::KeyUnknown),
        }
    }

    /// The key with this text, and whether it is in force.
    pub fn find(&self, text: &[u8], clock: &Clock) -> Option<(Arc<Key>, Result<(), Reason>)> {
        self.find_as(false, text, clock)
    }

    /// The same for the key of an OAuth grant, whose text is no credential by itself.
    pub fn grant(&self, text: &str, clock: &Clock) -> Option<(Arc<Key>, Result<(), Reason>)> {
        self.find_as(true, text.as_bytes(), clock)
    }

    fn find_as(
        &self,
        is_grant: bool,
        text: &[u8],
        clock: &Clock,
    ) -> Option<(Arc<Key>, Result<(), Reason>)> {
        let credential = self.credentials.get(&secret::hash(text))?;
        let validity = || credential.key.check_valid(credential.retires_at, clock);
        (credential.is_grant == is_grant).then(|| (credential.key.clone(), validity()))
    }

    /// The key with this `app_id`, or else this id.
    pub fn application(&self, id: &str) -> Option<Arc<Key>> {
        let named = self.app_ids.get(id).and_then(|named| self.key_with_id(*named));
        named
            .filter(|key| key.record.load().terms.app_id.as_deref() == Some(id))
            .or_else(|| self.key_with_id(id.parse().ok()?))
    }

    pub fn key_with_id(&self, id: KeyId) -> Option<Arc<Key>> {
        self.keys.get(&id).map(|key| key.clone())
    }

    pub fn knows(&self, digest: &KeyDigest) -> bool {
        self.credentials.contains_key(&digest.hash)
    }

    pub fn account(&self, name: &str) -> Option<Arc<Account>> {
        let id = *self.account_ids.get(name)?;
        self.accounts.get(&id).map(|account| account.clone())
    }

    pub fn accounts_where(&self, is_chosen: impl Fn(&AccountRecord) -> bool) -> Vec<Arc<Account>> {
        let chosen = self.accounts.iter().filter(|account| is_chosen(&account.record.load()));
        chosen.map(|account| account.clone()).collect()
    }

    /// Names an account or a live key that is on the plan or is waiting to be, if there is one.
    pub fn user_of_plan(&self, plan: &str) -> Option<String> {
        let is_on =
            |it: &AccountRecord| [it.terms.plan.as_deref(), it.coming_plan()].contains(&Some(plan));
        if let Some(account) = self.accounts_where(is_on).first() {
            return Some(format!("the account `{}`", account.name));
        }
        let key = self.keys.iter().find(|key| {
            let record = key.record.load();
            !record.revoked && record.terms.plan.as_deref() == Some(plan)
        });
        key.map(|key| format!("the key {}", key.id))
    }

    /// Catches up with the store, and calls `account_changed` for each account that did.
    pub fn follow(
        &self,
        store: &dyn Store,
        mut account_changed: impl FnMut(AccountId),
    ) -> Result<(), StoreError> {
        let outcome = self.catch_up(&mut self.position.lock(), store, &mut account_changed);
        self.behind.store(outcome.is_err(), Ordering::Relaxed);
        outcome
    }

    /// Whether the last attempt to catch up failed.
    pub fn is_behind(&self) -> bool {
        self.behind.load(Ordering::Relaxed)
    }

    fn catch_up(
        &self,
        position: &mut Position,
        store: &dyn Store,
        account_changed: &mut dyn FnMut(AccountId),
    ) -> Result<(), StoreError> {
        if !position.is_lost {
            match store.changes(position.revision, &mut |it| self.apply(it, account_changed)) {
                Err(StoreError::Rewound) => position.is_lost = true,
                latest => return latest.map(|latest| position.revision = latest),
            }
        }
        *position = Position { revision: self.reload(store, account_changed)?, is_lost: false };
        Ok(())
    }

    fn apply(
        &self,
        change: Change,
        account_changed: &mut dyn FnMut(AccountId),
    ) -> Result<(), StoreError> {
        match change {
            Change::Account(row) => {
                account_changed(row.id);
                self.update_account(*row);
            }
            Change::Key { id, account, record, digest, retires_at } => {
                let is_grant = record.grant.is_some();
                let key = self.update_key(id, account, record)?;
                digest.prefix.map(|prefix| self.prefixes.insert(prefix));
                self.credentials.insert(digest.hash, Credential { key, retires_at, is_grant });
            }
        }
        Ok(())
    }

    fn update_account(&self, row: AccountRow) {
        let record = Arc::new(row.record);
        if let Some(account) = self.accounts.get(&row.id) {
            account.credited.store(row.credited.units(), Ordering::Relaxed);
            return account.record.store(record);
        }
        let account = Account {
            id: row.id,
            name: row.name.as_str().into(),
            buffered_bytes: Arc::default(),
            record: record.into(),
            rates: Arc::default(),
            is_changing_plan: AtomicBool::new(false),
            restricted_keys: AtomicI32::new(0),
            credited: row.credited.units().into(),
        };
        self.accounts.insert(row.id, Arc::new(account));
        self.account_ids.insert(row.name.into(), row.id);
    }

    fn update_key(
        &self,
        id: KeyId,
        account: AccountId,
        record: Arc<KeyRecord>,
    ) -> Result<Arc<Key>, StoreError> {
        if let Some(app_id) = &record.terms.app_id {
            self.app_ids.insert(app_id.as_str().into(), id);
        }
        if let Some(key) = self.keys.get(&id) {
            key.account.count_key(&record, 1);
            key.account.count_key(&key.record.swap(record), -1);
            return Ok(key.clone());
        }
        let account = self.accounts.get(&account).ok_or(StoreError::UnknownAccount)?.clone();
        account.count_key(&record, 1);
        let key = Arc::new(Key {
            id,
            account,
            record: record.into(),
            rates: Arc::default(),
            signature_failures: SignatureFailures::default(),
        });
        self.keys.insert(id, key.clone());
        Ok(key)
    }
}

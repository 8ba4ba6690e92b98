//! Every account and key, in memory, so that neither a good nor a bad key ever costs a query.

use std::sync::Arc;

use dashmap::{DashMap, DashSet};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::{KeyTerms, secret};
use crate::errors::Reason;
use crate::ids::{AccountId, KeyId};
use crate::limits::Rates;
use crate::store::{Change, KeyRow, Store, StoreError};

pub struct Account {
    pub id: AccountId,
    pub name: Box<str>,
}

pub struct Key {
    pub id: KeyId,
    pub account: Arc<Account>,
    pub terms: Arc<KeyTerms>,
    pub revoked: bool,
    /// Carried over whenever the key changes.
    pub rates: Arc<Rates>,
}

#[derive(Default)]
pub struct Directory {
    keys: DashMap<[u8; 32], Arc<Key>, RandomState>,
    prefixes: DashSet<i64, RandomState>,
    accounts: DashMap<AccountId, Arc<Account>, RandomState>,
    /// How far the store's changes have been followed. No call takes this lock.
    revision: Mutex<i64>,
}

impl Directory {
    pub fn key(&self, text: &[u8]) -> Result<Arc<Key>, Reason> {
        match self.keys.get(&secret::hash(text)) {
            Some(key) => Ok(key.clone()),
            None if self.prefixes.contains(&secret::prefix(text)) => Err(Reason::KeyInvalid),
            None => Err(Reason::KeyUnknown),
        }
    }

    /// Catches up with the store, and calls `account_changed` for each account that did.
    pub fn follow(
        &self,
        store: &dyn Store,
        mut account_changed: impl FnMut(AccountId),
    ) -> Result<(), StoreError> {
        let mut revision = self.revision.lock();
        // Most keys have the same terms as many others, and share one copy.
        let mut known_terms = HashMap::default();
        *revision = store.changes(*revision, &mut |change| match change {
            Change::Account(row) => {
                self.accounts
                    .entry(row.id)
                    .or_insert_with(|| Arc::new(Account { id: row.id, name: row.name.into() }));
                account_changed(row.id);
                Ok(())
            }
            Change::Key(row) => self.update_key(row, &mut known_terms),
        })?;
        Ok(())
    }

    fn update_key(
        &self,
        row: KeyRow,
        known_terms: &mut HashMap<String, Arc<KeyTerms>>,
    ) -> Result<(), StoreError> {
        let damaged =
            |what: &dyn std::fmt::Display| StoreError::Inconsistent(format!("{}: {what}", row.id));
        let terms = match known_terms.get(&row.terms) {
            Some(terms) => terms.clone(),
            None => {
                let terms = serde_json::from_str(&row.terms).map_err(|error| damaged(&error))?;
                known_terms.entry(row.terms).or_insert(terms).clone()
            }
        };
        let account = self
            .accounts
            .get(&row.account)
            .ok_or_else(|| damaged(&"its account is missing"))?
            .clone();
        let rates =
            self.keys.get(&row.digest.hash).map(|key| key.rates.clone()).unwrap_or_default();
        self.prefixes.insert(row.digest.prefix);
        self.keys.insert(
            row.digest.hash,
            Arc::new(Key { id: row.id, account, terms, revoked: row.revoked, rates }),
        );
        Ok(())
    }
}

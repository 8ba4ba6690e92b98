//! Reading every account and key again, after the store has gone back in time.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;
use serde::Serialize;

use super::Directory;
use crate::base::ids::{AccountId, KeyId};
use crate::observe::metrics;
use crate::store::{Change, Store, StoreError};

/// What the operator must do by hand, since the store cannot know what it has lost.
pub const AFTER_A_REWIND: &str = "a key that was revoked or rotated, or an account that was suspended, \
    in the time that was lost may work again; check them, and enter lost credits again";
const NAMES_LOGGED_MAX: usize = 100;

/// How the store differs from what this process knows.
#[derive(Default)]
struct Comparison {
    /// What both have, as the same thing. An id alone does not show that.
    accounts: HashSet<AccountId>,
    keys: HashSet<KeyId>,
    hashes: HashSet<[u8; 32]>,
    /// The accounts and keys whose credits, settings or texts have gone back.
    changed: BTreeSet<String>,
    /// Revoked here, and no longer there.
    revived: HashSet<KeyId>,
}

impl Directory {
    /// Returns the store's revision.
    pub(super) fn reload(
        &self,
        store: &dyn Store,
        account_changed: &mut dyn FnMut(AccountId),
    ) -> Result<i64, StoreError> {
        let sessions_ended = store.accept_rewind()?;
        let (mut all, mut revision) = read_all(store)?;
        let comparison = self.compare(&all);
        for &key in &comparison.revived {
            store.edit_key(key, &|record| {
                record.revoked = true;
                Ok(())
            })?;
        }
        if !comparison.revived.is_empty() {
            (all, revision) = read_all(store)?;
        }
        self.forget_lost(&comparison, sessions_ended);
        tracing::error!(
            changed = listed(comparison.changed.into_iter()),
            revoked_again = listed(comparison.revived.iter().map(KeyId::to_string)),
            "{AFTER_A_REWIND}"
        );
        all.into_iter().try_for_each(|change| self.apply(change, account_changed))?;
        Ok(revision)
    }

    fn compare(&self, in_store: &[Change]) -> Comparison {
        let mut found = Comparison::default();
        for change in in_store {
            match change {
                Change::Account(row) => {
                    let Some(known) = self.accounts.get(&row.id) else { continue };
                    if *known.name != *row.name {
                        continue;
                    }
                    found.accounts.insert(row.id);
                    let has_other_credits = known.credited.load(Relaxed) != row.credited.units();
                    if has_other_credits || differs(&**known.record.load(), &row.record) {
                        found.changed.insert(row.name.clone());
                    }
                }
                Change::Key { id, account, record, digest, retires_at } => {
                    let Some(known) = self.credentials.get(&digest.hash) else { continue };
                    let is_same_key = known.key.id == *id && known.key.account.id == *account;
                    if !is_same_key || !found.accounts.contains(account) {
                        continue;
                    }
                    found.keys.insert(*id);
                    found.hashes.insert(digest.hash);
                    let known_record = known.key.record.load();
                    if known_record.revoked && !record.revoked {
                        found.revived.insert(*id);
                    } else if known.retires_at != *retires_at || differs(&**known_record, record) {
                        found.changed.insert(id.to_string());
                    }
                }
            }
        }
        found
    }

    /// Removes and logs what the store no longer has.
    fn forget_lost(&self, kept: &Comparison, sessions_ended: usize) {
        let lost_accounts = self.accounts.iter().filter(|it| !kept.accounts.contains(&it.id));
        let lost_accounts = listed(lost_accounts.map(|it| format!("{}={}", it.name, it.id.0)));
        let lost_keys = self.keys.iter().filter(|it| !kept.keys.contains(&it.id));
        let lost_keys = listed(lost_keys.map(|it| it.id.to_string()));
        self.credentials.retain(|hash, _| kept.hashes.contains(hash));
        for lost in self.keys.iter().filter(|it| !kept.keys.contains(&it.id)) {
            lost.account.count_key(&lost.record.load(), -1);
        }
        self.keys.retain(|id, _| kept.keys.contains(id));
        self.account_ids.retain(|_, id| kept.accounts.contains(id));
        self.accounts.retain(|id, _| kept.accounts.contains(id));
        metrics::STORE_REWINDS.inc();
        tracing::error!(
            lost_accounts,
            lost_keys,
            sessions_ended,
            "the store has gone back in time; reloading accounts and keys"
        );
    }
}

fn read_all(store: &dyn Store) -> Result<(Vec<Change>, i64), StoreError> {
    let mut all = Vec::new();
    let revision = store.changes(0, &mut |change| {
        all.push(change);
        Ok(())
    })?;
    Ok((all, revision))
}

fn differs<T: Serialize>(one: &T, other: &T) -> bool {
    serde_json::to_value(one).ok() != serde_json::to_value(other).ok()
}

fn listed(mut names: impl Iterator<Item = String>) -> String {
    let mut shown: Vec<_> = names.by_ref().take(NAMES_LOGGED_MAX).collect();
    shown.sort_unstable();
    match names.count() {
        0 => shown.join(" "),
        more => format!("{} and {more} more", shown.join(" ")),
    }
}

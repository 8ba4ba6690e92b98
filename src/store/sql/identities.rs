//! The people who may sign in to each account, and how a new one gets an account.

use std::num::NonZeroU32;
use std::time::Duration;

use super::entries::NewEntry;
use super::{Access, Db, Durability, SqlStore, next_revision, registry, sign_ins};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::Money;
use crate::errors::{Failure, Reason};
use crate::store::{EntryKind, Identities, Identity, Result, SignUp, StoreError};

const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);

impl Identities for SqlStore {
    fn sign_up(&self, new: &SignUp, now: Timestamp) -> Result<()> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            let known = find(db, &new.identity)?;
            if known.flatten().is_some() {
                return Ok(());
            }
            let address = new.address.to_string();
            check_rate(db, None, new.per_hour, HOUR, now)?;
            check_rate(db, Some(&address), new.per_address_per_day, DAY, now)?;
            let account =
                registry::add_account(db, &new.name, &new.record, next_revision(db)?, now)?
                    .ok_or(StoreError::AccountExists)?;
            let row = (account.0, address, now.0, now.after(DAY).0);
            db.run("INSERT INTO sign_ups VALUES (?, ?, ?, ?)", row)?;
            if known.is_none() && new.trial_credit > Money::ZERO {
                NewEntry::new(account, EntryKind::Credit, new.trial_credit, "", now)
                    .because("trial credit")
                    .credit(db)?;
            }
            attach(db, account, &new.identity)
        })
    }

    fn identities(&self, account: AccountId) -> Result<Vec<Identity>> {
        let sql = "SELECT issuer, subject FROM identities WHERE account = ? ORDER BY 1, 2";
        self.read(|db| {
            db.all(sql, [account.0], |row| {
                Ok(Identity { issuer: row.get(0)?, subject: row.get(1)? })
            })
        })
    }

    fn add_identity(&self, account: AccountId, identity: &Identity) -> Result<()> {
        self.transact(Access::Registry, Durability::Synced, |db| match find(db, identity)? {
            Some(Some(other)) if other != account => {
                Err(Failure::from(Reason::IdentityTaken).into())
            }
            _ => attach(db, account, identity),
        })
    }

    fn remove_identity(&self, account: AccountId, subject: &str) -> Result<()> {
        let sql = "UPDATE identities SET account = NULL WHERE account = ? AND subject = ?";
        self.transact(Access::Registry, Durability::Synced, |db| {
            match db.run(sql, (account.0, subject))? {
                0 => Ok(()),
                _ => sign_ins::end_all(db, account).map(drop),
            }
        })
    }
}

/// `None` for a stranger, and `Some(None)` for a person who has been removed from their account.
pub fn find(db: &Db, Identity { issuer, subject }: &Identity) -> Result<Option<Option<AccountId>>> {
    let sql = "SELECT account FROM identities WHERE issuer = ? AND subject = ?";
    db.first(sql, (issuer, subject), |row| Ok(row.get::<Option<i64>>(0)?.map(AccountId)))
}

fn attach(db: &Db, account: AccountId, Identity { issuer, subject }: &Identity) -> Result<()> {
    let sql = "INSERT INTO identities VALUES (?1, ?2, ?3) ON CONFLICT (issuer, subject) DO UPDATE SET account = ?3";
    db.run(sql, (issuer, subject, account.0)).map(drop)
}

/// Counts the sign-ups from `address`, or from anywhere.
fn check_rate(
    db: &Db,
    address: Option<&str>,
    limit: NonZeroU32,
    window: Duration,
    now: Timestamp,
) -> Result<()> {
    let sql = "SELECT at FROM sign_ups WHERE address = coalesce(?, address) AND at > ?
        ORDER BY at DESC LIMIT 1 OFFSET ?";
    let params = (address, now.before(window).0, limit.get() - 1);
    db.check_window(sql, params, (window, now), Reason::SignUpRate)
}

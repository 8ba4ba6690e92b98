//! Doing a request once per account and key. The record is written in the transaction that does the
//! work, so it exists exactly when the work was done.

use std::time::Duration;

use super::Db;
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::errors::{Failure, Reason};
use crate::store::Result;

const KEPT: Duration = Duration::from_hours(24);

pub struct IdempotentRequest<'a> {
    account: AccountId,
    key: Option<String>,
    fingerprint: &'a str,
}

impl<'a> IdempotentRequest<'a> {
    /// Each `scope` has its own keys, so that a user cannot take one that the operator will need.
    pub fn new(account: AccountId, scope: &str, key: Option<&str>, fingerprint: &'a str) -> Self {
        Self { account, key: key.map(|key| format!("{scope}:{key}")), fingerprint }
    }

    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// The outcome of an earlier request with this key, which must have asked for the same.
    pub fn recall(&self, db: &Db, now: Timestamp) -> Result<Option<i64>> {
        let Some(key) = &self.key else { return Ok(None) };
        let sql = "SELECT fingerprint, outcome FROM idempotency WHERE account = ? AND key = ? AND expires_at > ?";
        match db.first(sql, (self.account.0, key, now.0), |row| {
            Ok((row.get::<String>(0)?, row.get(1)?))
        })? {
            Some((earlier, _)) if earlier != self.fingerprint => {
                Err(Failure::from(Reason::IdempotencyConflict).into())
            }
            earlier => Ok(earlier.map(|(_, outcome)| outcome)),
        }
    }

    pub fn remember(&self, db: &Db, outcome: i64, now: Timestamp) -> Result<()> {
        let Some(key) = &self.key else { return Ok(()) };
        let sql = "INSERT INTO idempotency VALUES (?1, ?2, ?3, ?4, ?5)
            ON CONFLICT (account, key) DO UPDATE SET fingerprint = ?3, outcome = ?4, expires_at = ?5";
        db.run(sql, (self.account.0, key, self.fingerprint, outcome, now.after(KEPT).0)).map(drop)
    }
}

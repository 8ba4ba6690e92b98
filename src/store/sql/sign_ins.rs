//! The portal's sessions and one-time links.

use super::idempotency::IdempotentRequest;
use super::value::Params;
use super::{Access, Db, Durability, SqlStore, identities, next_revision};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::store::{Identity, Result, SignIn, SignIns};

/// An account has at most this many sessions, and as many links. The oldest make room.
const PER_ACCOUNT_MAX: i64 = 100;

impl SignIns for SqlStore {
    fn issue_link(
        &self,
        account: AccountId,
        idempotency_key: Option<&str>,
        link: &dyn Fn(i64) -> SignIn,
        now: Timestamp,
    ) -> Result<i64> {
        let once = IdempotentRequest::new(account, "portal-link", idempotency_key, "");
        self.transact(Access::Registry, Durability::Synced, |db| {
            if let Some(seed) = once.recall(db, now)? {
                return Ok(seed);
            }
            let seed = rand::random();
            insert(db, account, link(seed), true)?;
            once.remember(db, seed, now).map(|()| seed)
        })
    }

    fn redeem_link(&self, hash: &[u8; 32], session: SignIn, now: Timestamp) -> Result<bool> {
        const LINK: &str = "sign_ins WHERE hash = ? AND is_link = 1 AND expires_at > ?";
        let params = (hash.as_slice(), now.0);
        // Anyone can send a wrong code, and that must not make the ledger's writes wait.
        if self.read(|db| db.number(&format!("SELECT count(*) FROM {LINK}"), params))? == 0 {
            return Ok(false);
        }
        self.transact(Access::Registry, Durability::Synced, |db| {
            let sql = format!("DELETE FROM {LINK} RETURNING account");
            let account = db.first(&sql, params, |row| row.get(0).map(AccountId))?;
            next_revision(db)?;
            open(db, account, session)
        })
    }

    fn open_session(&self, identity: &Identity, session: SignIn) -> Result<bool> {
        self.transact(Access::Registry, Durability::Synced, |db| {
            open(db, identities::find(db, identity)?.flatten(), session)
        })
    }

    fn session(&self, hash: &[u8; 32], now: Timestamp) -> Result<Option<String>> {
        let sql = "SELECT a.name FROM sign_ins s JOIN accounts a ON a.id = s.account
            WHERE s.hash = ? AND s.is_link = 0 AND s.expires_at > ?";
        self.read(|db| db.first(sql, (hash.as_slice(), now.0), |row| row.get(0)))
    }

    fn end_session(&self, hash: &[u8; 32]) -> Result<()> {
        let sql = "DELETE FROM sign_ins WHERE hash = ?";
        self.transact(Access::Registry, Durability::Synced, |db| {
            end(db, sql, [hash.as_slice()]).map(drop)
        })
    }

    fn end_sign_ins(&self, account: AccountId) -> Result<usize> {
        self.transact(Access::Registry, Durability::Synced, |db| end_all(db, account))
    }
}

pub fn end_all(db: &Db, account: AccountId) -> Result<usize> {
    end(db, "DELETE FROM sign_ins WHERE account = ?", [account.0])
}

/// An ending takes a revision, so that a rewind which undoes it is noticed.
fn end(db: &Db, deletion: &str, params: impl Params) -> Result<usize> {
    let ended = db.run(deletion, params)?;
    if ended > 0 {
        next_revision(db)?;
    }
    Ok(ended)
}

fn open(db: &Db, account: Option<AccountId>, session: SignIn) -> Result<bool> {
    account.map_or(Ok(false), |account| insert(db, account, session, false).map(|()| true))
}

fn insert(db: &Db, account: AccountId, new: SignIn, is_link: bool) -> Result<()> {
    const SAME_KIND: &str = "sign_ins WHERE account = ?1 AND is_link = ?2";
    let newest = format!("SELECT hash FROM {SAME_KIND} ORDER BY expires_at DESC LIMIT ?3");
    let sql = format!("DELETE FROM {SAME_KIND} AND hash NOT IN ({newest})");
    db.run(&sql, (account.0, is_link, PER_ACCOUNT_MAX - 1))?;
    let row = (new.hash.as_slice(), account.0, is_link, new.expires_at.0);
    db.run("INSERT INTO sign_ins VALUES (?, ?, ?, ?)", row).map(drop)
}

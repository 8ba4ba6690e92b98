//! Noticing low balances, and the outbox from which their webhooks are sent.

use std::time::Duration;

use rusqlite::Connection;

use super::registry::{ACCOUNTS, account_row};
use super::{Commit, SqliteStore, Statements};
use crate::clock::Timestamp;
use crate::ledger::Money;
use crate::store::{Notice, Notices, Result, StoreError};

const ENTRIES_PER_LOOK: i64 = 20_000;
const NOTICES_PER_ROUND: i64 = 4;

impl Notices for SqliteStore {
    fn raise_low_balances(&self, threshold: Money, now: Timestamp) -> Result<bool> {
        let unwatched = |db: &Connection| {
            let after = db.number("SELECT value FROM counters WHERE name = 'watched'", [])?;
            Ok((after, db.number("SELECT max(id) FROM entries", [])?))
        };
        if self.read(unwatched).map(|(after, newest)| newest <= after)? {
            return Ok(false);
        }
        self.write(Commit::Lazy, |db| {
            let (after, newest) = unwatched(db)?;
            let last = newest.min(after + ENTRIES_PER_LOOK);
            let moved: Vec<(i64, i64, bool)> = db.all(
                "SELECT account, -sum(min(amount, 0)), max(amount) > 0 FROM entries NOT INDEXED
                 WHERE id > ? AND id <= ? GROUP BY account",
                (after, last),
                |row| row.try_into(),
            )?;
            for (account, charged, credited) in moved {
                compare(db, account, Money::from_units(charged), credited, threshold, now)?;
            }
            db.run("UPDATE counters SET value = max(value, ?) WHERE name = 'watched'", [last])?;
            Ok(last < newest)
        })
    }

    fn take_due_notices(&self, now: Timestamp, pause: fn(u32) -> Duration) -> Result<Vec<Notice>> {
        let due = |db: &Connection| {
            let sql = "SELECT id, body, attempts + 1 FROM notices WHERE due_at <= ? ORDER BY due_at LIMIT ?";
            db.all(sql, (now.0, NOTICES_PER_ROUND), |row| {
                Ok(Notice { id: row.get(0)?, body: row.get(1)?, attempts: row.get(2)? })
            })
        };
        if self.read(due)?.is_empty() {
            return Ok(Vec::new());
        }
        self.write(Commit::Lazy, |db| {
            let notices = due(db)?;
            for Notice { id, attempts, .. } in &notices {
                let sql = "UPDATE notices SET attempts = ?, due_at = ? WHERE id = ?";
                db.run(sql, (attempts, now.after(pause(*attempts)).0, id))?;
            }
            Ok(notices)
        })
    }

    fn drop_notice(&self, id: &str) -> Result<()> {
        self.write(Commit::Lazy, |db| db.run("DELETE FROM notices WHERE id = ?", [id]).map(drop))
    }
}

fn compare(
    db: &Connection,
    id: i64,
    charged: Money,
    credited: bool,
    threshold: Money,
    now: Timestamp,
) -> Result<()> {
    let account = db
        .first(&format!("{ACCOUNTS} WHERE a.id = ?"), [id], account_row)?
        .ok_or(StoreError::UnknownAccount)?;
    let threshold = account.record.terms.low_balance.unwrap_or(threshold);
    let set_low = |low: bool| {
        db.run("UPDATE accounts SET is_low = ?1 WHERE id = ?2 AND is_low != ?1", (low, id))
    };
    // A credit can have lifted the balance over the threshold, and charges taken it back, since the last look.
    if account.balance >= threshold
        || (credited && account.balance.saturating_add(charged) >= threshold)
    {
        set_low(false)?;
    }
    if account.balance < threshold && charged > Money::ZERO && set_low(true)? > 0 {
        let notice = Notice::low_balance(&account, threshold, now);
        db.run(
            "INSERT INTO notices (id, body, due_at) VALUES (?, ?, ?)",
            (notice.id, notice.body, now.0),
        )?;
    }
    Ok(())
}

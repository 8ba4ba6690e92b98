//! Noticing low balances, and the outbox from which their webhooks are sent.

use std::time::Duration;

use super::registry::{ACCOUNTS, account_row};
use super::{Access, Db, Durability, Row, SqlStore};
use crate::base::clock::Timestamp;
use crate::domain::Money;
use crate::store::{Notice, Notices, Result};

const ENTRIES_PER_LOOK: i64 = 20_000;
const LOOK_REST: Duration = Duration::from_millis(200);
const NOTICES_PER_ROUND: i64 = 4;

impl Notices for SqlStore {
    fn raise_low_balances(&self, threshold: Money, now: Timestamp) -> Result<bool> {
        let unwatched = |db: &Db| {
            let after = db.counter("watched")?;
            Ok((after, db.number("SELECT max(id) FROM entries", ())?))
        };
        if self.read(unwatched).map(|(after, newest)| newest <= after)? {
            return Ok(false);
        }
        // With every other write shut out, no entry with a lower id is still to be committed.
        self.paced("watched_at", LOOK_REST, now, |db| {
            let (after, newest) = unwatched(db)?;
            let last = newest.min(after + ENTRIES_PER_LOOK);
            // The `+ 0` keeps the planner from walking the whole index on accounts.
            let moved: Vec<(i64, i64, bool)> = db.all(
                "SELECT account + 0, -sum(least(amount, 0)), max(amount) > 0 FROM entries
                 WHERE id > ? AND id <= ? GROUP BY 1",
                (after, last),
                Row::tuple,
            )?;
            for (account, charged, credited) in moved {
                compare(db, account, Money::from_units(charged), credited, threshold, now)?;
            }
            db.set_counter("watched", last.max(after))?;
            Ok(last < newest)
        })
    }

    fn take_due_notices(&self, now: Timestamp, pause: fn(u32) -> Duration) -> Result<Vec<Notice>> {
        let due = |db: &Db| {
            let sql = "SELECT id, body, attempts + 1 FROM notices WHERE due_at <= ? ORDER BY due_at LIMIT ?";
            db.all(sql, (now.0, NOTICES_PER_ROUND), |row| {
                Ok(Notice { id: row.get(0)?, body: row.get(1)?, attempts: row.get(2)? })
            })
        };
        if self.read(due)?.is_empty() {
            return Ok(Vec::new());
        }
        self.transact(Access::Registry, Durability::Lazy, |db| {
            let notices = due(db)?;
            for Notice { id, attempts, .. } in &notices {
                let sql = "UPDATE notices SET attempts = ?, due_at = ? WHERE id = ?";
                db.run(sql, (attempts, now.after(pause(*attempts)).0, id))?;
            }
            Ok(notices)
        })
    }

    fn drop_notice(&self, id: &str) -> Result<()> {
        self.transact(Access::ROWS, Durability::Lazy, |db| {
            db.run("DELETE FROM notices WHERE id = ?", [id]).map(drop)
        })
    }
}

fn compare(
    db: &Db,
    id: i64,
    charged: Money,
    credited: bool,
    threshold: Money,
    now: Timestamp,
) -> Result<()> {
    let Some(account) = db.first(&format!("{ACCOUNTS} WHERE a.id = ?"), [id], account_row)? else {
        return Ok(());
    };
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
        queue(db, &Notice::low_balance(&account, threshold, now), now)?;
    }
    Ok(())
}

pub fn queue(db: &Db, notice: &Notice, now: Timestamp) -> Result<()> {
    let sql = "INSERT INTO notices (id, body, due_at) VALUES (?, ?, ?)";
    db.run(sql, (&notice.id, &notice.body, now.0)).map(drop)
}

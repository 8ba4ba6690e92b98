//! Noticing a rewind: the store has gone back in time, as after a restore or a failover that loses
//! the last commits.
//!
//! A count alone cannot show that, since later writes bring it back up. So each revision has a random
//! stamp, and a process remembers the last that it saw. Its charges and allowances have a check of
//! their own, in the holder's count of writes.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Db, Row};
use crate::store::{Holder, Result, StoreError};

/// A process that is further behind than this can go only by the count.
const STAMPS_KEPT: i64 = 10_000;

/// What this process knows the store to have had.
pub struct Witness {
    seen: Mutex<Seen>,
    /// Keeps `seen` across restarts, so that a rewind is noticed even if no process ran through it.
    file: PathBuf,
    writes: Mutex<BTreeMap<Holder, i64>>,
}

/// The latest revision, and the highest ids up to then.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Seen {
    revision: i64,
    /// A release that knows no stamps leaves none.
    stamp: Option<i64>,
    account: i64,
    key: i64,
}

/// Numbers a change to accounts, keys or sessions.
pub fn next_revision(db: &Db) -> Result<i64> {
    let sql = "UPDATE counters SET value = value + 1 WHERE name = 'revision' RETURNING value";
    let revision = db.number(sql, ())?;
    let sql = "INSERT INTO revisions VALUES (?1, ?2, ?3)
        ON CONFLICT (slot) DO UPDATE SET revision = ?2, stamp = ?3";
    db.run(sql, (revision % STAMPS_KEPT, revision, rand::random::<i64>()))?;
    Ok(revision)
}

impl Witness {
    pub fn open(home: &Path) -> Self {
        let file = home.join("seen.json");
        // The file is never synced, so a power cut can leave it empty.
        let seen = serde_json::from_slice(&fs::read(&file).unwrap_or_default()).unwrap_or_default();
        Self { seen: Mutex::new(seen), file, writes: Mutex::default() }
    }

    /// The store's revision, or [`StoreError::Rewound`] if it lacks the one that was last seen.
    pub fn revision(&self, db: &Db) -> Result<i64> {
        let seen = *self.seen.lock();
        let sql = "SELECT value, (SELECT stamp FROM revisions WHERE slot = ? AND revision = ?)
            FROM counters WHERE name = 'revision'";
        let found = db.first(sql, (seen.revision % STAMPS_KEPT, seen.revision), Row::tuple)?;
        let (revision, stamp): (i64, Option<i64>) = found.unwrap_or_default();
        match revision - seen.revision {
            ..0 => Err(StoreError::Rewound),
            0..STAMPS_KEPT if stamp != seen.stamp => Err(StoreError::Rewound),
            _ => Ok(revision),
        }
    }

    /// Remembers the store as this snapshot has it.
    pub fn remember(&self, db: &Db, revision: i64) -> Result<()> {
        let sql = "SELECT stamp FROM revisions WHERE slot = ? AND revision = ?";
        let stamp = db.first(sql, (revision % STAMPS_KEPT, revision), |row| row.get(0))?;
        let earlier = *self.seen.lock();
        let account = db.number("SELECT max(id) FROM accounts", ())?.max(earlier.account);
        let key = db.number("SELECT max(id) FROM keys", ())?.max(earlier.key);
        let seen = Seen { revision, stamp, account, key };
        *self.seen.lock() = seen;
        // Without the file, only a rewind across a restart goes unnoticed.
        let _ = self.save(seen);
        Ok(())
    }

    /// Takes the store as it is now, whatever it has lost.
    pub fn forget_revision(&self) {
        let seen = &mut *self.seen.lock();
        (seen.revision, seen.stamp) = (0, None);
    }

    /// After a rewind, keeps the ids that this process has seen from being given out again.
    pub fn protect_ids(&self, db: &Db) -> Result<()> {
        match self.revision(db) {
            Err(StoreError::Rewound) => {}
            intact => return intact.map(drop),
        }
        let Seen { account, key, .. } = *self.seen.lock();
        let sql = "INSERT INTO counters VALUES (?1, ?2)
            ON CONFLICT (name) DO UPDATE SET value = greatest(counters.value, ?2)";
        db.run_each(sql, &[("account_floor", account), ("key_floor", key)])
    }

    /// Counts a write of the holder's, and returns the count to [`Self::confirm`] once it has committed.
    /// `None` if the store does not know the holder.
    pub fn count_write(&self, db: &Db, holder: Holder) -> Result<Option<i64>> {
        let sql = "UPDATE holders SET writes = writes + 1 WHERE id = ? RETURNING writes";
        let writes = db.first(sql, [holder.0], |row| row.get(0))?;
        match (writes, self.writes.lock().get(&holder)) {
            (Some(writes), Some(&confirmed)) if writes <= confirmed => Err(StoreError::Rewound),
            _ => Ok(writes),
        }
    }

    pub fn confirm(&self, holder: Holder, writes: Option<i64>) {
        self.writes.lock().extend(writes.map(|writes| (holder, writes)));
    }

    /// The holder has begun an epoch, and relies on none of its earlier writes.
    pub fn forget_writes(&self, holder: Holder) {
        self.writes.lock().remove(&holder);
    }

    fn save(&self, seen: Seen) -> std::io::Result<()> {
        let mut partial = tempfile::NamedTempFile::new_in(self.file.with_file_name(""))?;
        partial.write_all(&serde_json::to_vec(&seen)?)?;
        partial.persist(&self.file)?;
        Ok(())
    }
}

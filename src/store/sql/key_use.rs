//! The day on which each key was last used. A process writes it once per key and day.

use foldhash::HashSet;
use parking_lot::Mutex;

use super::{Access, Durability, SqlStore};
use crate::domain::Charge;
use crate::store::Result;

/// The latest day that has been written, and the keys that it was written for.
#[derive(Default)]
pub struct NotedKeys(Mutex<(i64, HashSet<i64>)>);

impl SqlStore {
    pub(super) fn note_key_use(&self, charges: &[Charge<'_>]) -> Result<()> {
        let (noted_day, noted) = &mut *self.noted_keys.0.lock();
        let mut uses: Vec<_> = charges
            .iter()
            .filter_map(|it| Some((it.purchase.key?.0, it.purchase.at.day().0)))
            .filter(|(key, day)| day > noted_day || !noted.contains(key))
            .collect();
        if uses.is_empty() {
            return Ok(());
        }
        // One row per key, and in one order for every node, so that two cannot deadlock.
        uses.sort_unstable_by_key(|&(key, day)| (key, -day));
        uses.dedup_by_key(|(key, _)| *key);
        let sql = "INSERT INTO key_use VALUES {rows}
            ON CONFLICT (key) DO UPDATE SET day = excluded.day WHERE key_use.day < excluded.day";
        self.transact(Access::ROWS, Durability::Lazy, |db| db.run_rows(sql, "?, ?", &uses))?;
        for (key, day) in uses {
            if day > *noted_day {
                *noted_day = day;
                noted.clear();
            }
            noted.extend((day == *noted_day).then_some(key));
        }
        Ok(())
    }
}

//! Counts over time, for charts and for the seller to notice abuse by.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Access, Durability, SqlStore};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::observe::{Counts, Slot};
use crate::store::{Charts, Result};

const FREE_CUTS_KEPT: Duration = Duration::from_hours(30 * 24);

impl Charts for SqlStore {
    fn add_activity(&self, slots: &[Slot], counts: &Counts) -> Result<()> {
        // Every node has them in this order, so that two cannot deadlock.
        let rows = slots.iter().flat_map(|slot| {
            counts
                .iter()
                .map(|(name, count)| (slot.step_ms, slot.at.0, name, count, slot.expires_at.0))
        });
        let sql = "INSERT INTO activity VALUES (?1, ?2, ?3, ?4, ?5)
            ON CONFLICT (step, at, name) DO UPDATE SET count = activity.count + ?4";
        self.transact(Access::ROWS, Durability::Lazy, |db| {
            db.run_each(sql, &rows.collect::<Vec<_>>())
        })
    }

    fn add_free_cuts(&self, counts: &[(AccountId, i64)], now: Timestamp) -> Result<()> {
        let (day, expires_at) = (now.day().0, now.day().after(FREE_CUTS_KEPT).0);
        let mut rows: Vec<_> =
            counts.iter().map(|(account, count)| (account.0, day, count, expires_at)).collect();
        rows.sort_unstable();
        let sql = "INSERT INTO free_cuts VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (account, day) DO UPDATE SET count = free_cuts.count + ?3";
        self.transact(Access::ROWS, Durability::Lazy, |db| db.run_each(sql, &rows))
    }

    fn activity(&self, step_ms: i64, from: Timestamp) -> Result<BTreeMap<Timestamp, Counts>> {
        let mut slots = BTreeMap::<_, Counts>::new();
        self.read(|db| {
            db.each(
                "SELECT at, name, count FROM activity WHERE step = ? AND at >= ?",
                (step_ms, from.0),
                |row| {
                    slots
                        .entry(Timestamp(row.get(0)?))
                        .or_default()
                        .insert(row.get(1)?, row.get(2)?);
                    Ok(())
                },
            )
        })?;
        Ok(slots)
    }
}

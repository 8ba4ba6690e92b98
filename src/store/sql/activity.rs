//! Counts over time, for charts.

use std::collections::BTreeMap;

use super::{Access, Durability, SqlStore};
use crate::base::clock::Timestamp;
use crate::observe::{Counts, Slot};
use crate::store::{Charts, Result};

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

//! Stored responses, from which conversations are continued.

use super::{Access, Durability, Row, SqlStore};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::store::{Result, Turn, Turns};

impl Turns for SqlStore {
    fn keep_turn(&self, account: AccountId, turn: &Turn, expires_at: Timestamp) -> Result<()> {
        let sql = "INSERT INTO turns (id, account, previous, input, response, expires_at) VALUES (?, ?, ?, ?, ?, ?)";
        let row = (&turn.id, account.0, &turn.previous, &turn.input, &turn.response, expires_at.0);
        self.transact(Access::ROWS, Durability::Lazy, |db| db.run(sql, row).map(drop))
    }

    fn turn(&self, account: AccountId, id: &str, now: Timestamp) -> Result<Option<Turn>> {
        let sql = "SELECT id, previous, input, response FROM turns WHERE id = ? AND account = ? AND expires_at > ?";
        let found = self.read(|db| db.first(sql, (id, account.0, now.0), Row::tuple))?;
        Ok(found.map(|(id, previous, input, response)| Turn { id, previous, input, response }))
    }

    fn response(&self, account: AccountId, id: &str, now: Timestamp) -> Result<Option<String>> {
        let sql = "SELECT response FROM turns WHERE id = ? AND account = ? AND expires_at > ?";
        self.read(|db| db.first(sql, (id, account.0, now.0), |row| row.get(0)))
    }

    fn forget_turn(&self, account: AccountId, id: &str) -> Result<()> {
        let sql = "DELETE FROM turns WHERE id = ? AND account = ?";
        self.transact(Access::ROWS, Durability::Synced, |db| db.run(sql, (id, account.0)).map(drop))
    }
}

//! What every node must know to keep an MCP session or task with its account and its address.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Access, Durability, SqlStore};
use crate::base::clock::Timestamp;
use crate::store::{McpState, Result, Task};

/// Longer than a server keeps a stream's events.
const CLAIM_KEPT: Duration = Duration::from_hours(7 * 24);
const CANCELLATION_KEPT: Duration = Duration::from_hours(1);

impl SqlStore {
    fn marked_at(&self, name: &str) -> Result<Option<Timestamp>> {
        let sql = "SELECT at FROM mcp_marks WHERE name = ?";
        self.read(|db| db.first(sql, [name], |row| row.get(0).map(Timestamp)))
    }
}

impl McpState for SqlStore {
    fn session_secret(&self) -> Result<Vec<u8>> {
        let sql = "SELECT value FROM counters WHERE name LIKE 'session_secret_%' ORDER BY name";
        let read = || self.read(|db| db.all(sql, (), |row| row.get(0).map(i64::to_le_bytes)));
        if read()?.is_empty() {
            let parts =
                [0, 1, 2, 3].map(|part| (format!("session_secret_{part}"), rand::random::<i64>()));
            let sql = "INSERT INTO counters VALUES (?, ?) ON CONFLICT DO NOTHING";
            self.transact(Access::ROWS, Durability::Synced, |db| db.run_each(sql, &parts))?;
        }
        Ok(read()?.concat())
    }

    fn keep_task(&self, task: &Task, address: SocketAddr, expires_at: Timestamp) -> Result<()> {
        let sql = "INSERT INTO tasks VALUES (?, ?, ?, ?, ?) ON CONFLICT (api, account, id)
            DO UPDATE SET address = excluded.address, expires_at = excluded.expires_at";
        let row = (&task.api, task.account.0, &task.id, address.to_string(), expires_at.0);
        self.transact(Access::ROWS, Durability::Lazy, |db| db.run(sql, row).map(drop))
    }

    fn claim_result(&self, nonce: &str, now: Timestamp) -> Result<bool> {
        let sql = "INSERT INTO mcp_marks VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
        let name = format!("paid:{nonce}");
        let row = (&name, now.0, now.after(CLAIM_KEPT).0);
        self.transact(Access::ROWS, Durability::Lazy, |db| Ok(db.run(sql, row)? == 1))
    }

    fn is_result_claimed(&self, nonce: &str) -> Result<bool> {
        Ok(self.marked_at(&format!("paid:{nonce}"))?.is_some())
    }

    fn note_cancellation(&self, request_key: &str, now: Timestamp) -> Result<()> {
        let sql = "INSERT INTO mcp_marks VALUES (?, ?, ?) ON CONFLICT (name)
            DO UPDATE SET at = excluded.at, expires_at = excluded.expires_at";
        let name = format!("cancelled:{request_key}");
        let row = (&name, now.0, now.after(CANCELLATION_KEPT).0);
        self.transact(Access::ROWS, Durability::Lazy, |db| db.run(sql, row).map(drop))
    }

    fn cancelled_at(&self, request_key: &str) -> Result<Option<Timestamp>> {
        self.marked_at(&format!("cancelled:{request_key}"))
    }

    fn address_of_task(&self, task: &Task, now: Timestamp) -> Result<Option<SocketAddr>> {
        let sql =
            "SELECT address FROM tasks WHERE api = ? AND account = ? AND id = ? AND expires_at > ?";
        let key = (&task.api, task.account.0, &task.id, now.0);
        let found = self.read(|db| db.first(sql, key, |row| row.get::<String>(0)))?;
        Ok(found.and_then(|address| address.parse().ok()))
    }
}

//! What every node must know to keep an MCP session or task with its account and its address.

use std::net::SocketAddr;

use super::{Access, Durability, SqlStore};
use crate::base::clock::Timestamp;
use crate::store::{McpState, Result, Task};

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

    fn address_of_task(&self, task: &Task, now: Timestamp) -> Result<Option<SocketAddr>> {
        let sql =
            "SELECT address FROM tasks WHERE api = ? AND account = ? AND id = ? AND expires_at > ?";
        let key = (&task.api, task.account.0, &task.id, now.0);
        let found = self.read(|db| db.first(sql, key, |row| row.get::<String>(0)))?;
        Ok(found.and_then(|address| address.parse().ok()))
    }
}

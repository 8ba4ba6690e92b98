//! What every node must know to keep an MCP session or task with its account and its address.

use std::net::SocketAddr;

use super::{Access, Durability, SqlStore};
use crate::base::clock::Timestamp;
use crate::store::{McpState, Result, Task};

impl McpState for SqlStore {
    fn session_secret(&self) -> Result<Vec<u8>> {
        self.transact(Access::ROWS, Durability::Synced, |db| {
            let mut secret = Vec::new();
            for name in (0..4).map(|part| format!("session_secret_{part}")) {
                let sql = "INSERT INTO counters VALUES (?, ?) ON CONFLICT DO NOTHING";
                db.run(sql, (&name, rand::random::<i64>()))?;
                secret.extend(db.counter(&name)?.to_le_bytes());
            }
            Ok(secret)
        })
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

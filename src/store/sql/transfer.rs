//! Moving an embedded store into PostgreSQL.

use super::value::Value;
use super::{Access, Db, Durability, SqlStore};
use crate::store::{Result, StoreError};

const BYTES_PER_BATCH: usize = 4 * 1024 * 1024;
/// In the order of their making, which is also that of their references. The others are about
/// running processes.
const TABLES: &str = "SELECT name FROM sqlite_schema WHERE type = 'table'
    AND name NOT IN ('holders', 'allowances', 'journals', 'leases', 'sqlite_sequence') ORDER BY rowid";

impl SqlStore {
    /// Copies all of the embedded `source`, or nothing, and checks each table's size.
    pub fn take_over(&self, source: &Self) -> Result<()> {
        source.snapshot(|from| {
            self.transact(Access::All, Durability::Synced, |to| {
                if to.number("SELECT count(*) FROM accounts", ())? > 0 {
                    return Err(StoreError::Postgres("the database is not empty".into()));
                }
                to.run("SET LOCAL idle_in_transaction_session_timeout = 0", ())?;
                to.run("DELETE FROM counters", ())?;
                for table in from.all(TABLES, (), |row| row.get::<String>(0))? {
                    copy(from, to, &table)?;
                }
                from.each("SELECT name, seq FROM sqlite_sequence WHERE seq > 0", (), |row| {
                    let sql = "SELECT setval(pg_get_serial_sequence(?, 'id'), ?)";
                    to.number(sql, (row.get::<String>(0)?, row.get::<i64>(1)?)).map(drop)
                })
            })
        })
    }
}

fn copy(from: &Db, to: &Db, table: &str) -> Result<()> {
    let sql = "SELECT name FROM pragma_table_info(?)";
    let columns = from.all(sql, [table], |row| row.get::<String>(0))?.join(", ");
    let (mut batch, mut bytes, mut rows) = (Vec::new(), 0, 0);
    from.each(&format!("SELECT {columns} FROM {table}"), (), |row| {
        rows += 1;
        batch.extend(row.0.iter().cloned().map(Value::into_owned));
        let text_bytes =
            |value: &Value<'_>| if let Value::Text(text) = value { text.len() } else { 0 };
        bytes += size_of_val(row.0) + row.0.iter().map(text_bytes).sum::<usize>();
        if bytes >= BYTES_PER_BATCH {
            bytes = 0;
            to.insert_many(table, &columns, &std::mem::take(&mut batch))?;
        }
        Ok(())
    })?;
    to.insert_many(table, &columns, &batch)?;
    match to.number(&format!("SELECT count(*) FROM {table}"), ())? {
        arrived if arrived == rows => Ok(()),
        arrived => Err(StoreError::Inconsistent(format!("{table} has {arrived} rows of {rows}"))),
    }
}

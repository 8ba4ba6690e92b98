//! One connection, with the blocking calls that the store makes on it.
//!
//! No named statement outlives its transaction, because behind a pooler such as PgBouncer the next
//! transaction may run on another server connection. A statement is described once, and from then on
//! sent unnamed with its parameters' types, which is still one round trip.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use postgres_openssl::MakeTlsConnector;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config};

use super::charset::Charset;
use super::wire;
use crate::base::outbound;
use crate::domain::BudgetId;
use crate::observe::metrics::STORE_STATEMENTS;
use crate::store::sql::db::{RowVisitor, Statements};
use crate::store::sql::value::{Row, Value, Values};
use crate::store::{Result, StoreError};

/// How the SQLSTATE begins for a lost connection, a full server and a shutdown.
const CONNECTION_CODES: [&str; 3] = ["08", "53300", "57P"];
/// The same for clashing rows, a bad value, a constraint, a size limit and a trigger's exception.
const DATA_CODES: [&str; 5] = ["21", "22", "23", "54", "P0"];

pub struct Session {
    /// How long the server may take over one answer.
    pub timeout: Duration,
    pub is_in_transaction: bool,
    client: Client,
    charset: Charset,
    runtime: &'static Handle,
    driver: AbortHandle,
    described: RefCell<HashMap<String, Arc<Described>>>,
    given_up: Cell<bool>,
}

struct Described {
    sql: String,
    parameters: Vec<Type>,
    columns: Vec<Type>,
}

impl Described {
    fn typed<'a>(&self, values: &'a [Value<'_>]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
        values.iter().map(|value| value as _).zip(self.parameters.iter().cloned()).collect()
    }
}

impl Session {
    pub fn connect(config: &Config, tls: MakeTlsConnector, timeout: Duration) -> Result<Self> {
        let runtime = outbound::runtime()?;
        let (client, connection) =
            block_on(runtime, timeout, config.connect(tls)).ok_or_else(silent)??;
        let charset = Charset::named(connection.parameter("server_encoding"));
        let driver = runtime.spawn(connection).abort_handle();
        Ok(Self {
            timeout,
            is_in_transaction: false,
            client,
            charset,
            runtime,
            driver,
            described: RefCell::default(),
            given_up: false.into(),
        })
    }

    pub fn is_usable(&self) -> bool {
        !self.given_up.get() && !self.client.is_closed()
    }

    /// Every use of a statement comes through here, and is counted.
    fn describe(&self, sql: &str) -> Result<Arc<Described>> {
        STORE_STATEMENTS.inc();
        if let Some(known) = self.described.borrow().get(sql) {
            return Ok(known.clone());
        }
        let numbered = wire::number_parameters(sql);
        let unless_in_transaction =
            |sql| if self.is_in_transaction { Ok(()) } else { self.script(sql) };
        unless_in_transaction("BEGIN")?;
        // Dropping the statement closes it.
        let described = self.wait(self.client.prepare(&numbered)).map(|statement| Described {
            sql: numbered.clone(),
            parameters: statement.params().into(),
            columns: statement.columns().iter().map(|column| column.type_().clone()).collect(),
        });
        unless_in_transaction("ROLLBACK")?;
        let described = Arc::new(described?);
        self.described.borrow_mut().insert(sql.into(), described.clone());
        Ok(described)
    }

    fn wait<T>(
        &self,
        answer: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let answer =
            (!self.given_up.get()).then(|| block_on(self.runtime, self.timeout, answer)).flatten();
        // After a failover, the old primary may be a standby and the name may lead elsewhere.
        let is_demoted = |error: &tokio_postgres::Error| {
            error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION)
        };
        self.given_up
            .set(answer.as_ref().is_none_or(|answer| answer.as_ref().is_err_and(is_demoted)));
        Ok(answer.ok_or_else(silent)??)
    }
}

impl Statements for Session {
    /// In one round trip.
    fn script(&self, sql: &str) -> Result<()> {
        STORE_STATEMENTS.inc();
        self.wait(self.client.batch_execute(sql))
    }

    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<usize> {
        let (statement, params) = (self.describe(sql)?, self.charset.fit(params));
        Ok(self.wait(self.client.execute_typed(&statement.sql, &statement.typed(&params)))?
            as usize)
    }

    fn query(&self, sql: &str, params: &[Value<'_>], visit: RowVisitor<'_>) -> Result<()> {
        let (statement, params) = (self.describe(sql)?, self.charset.fit(params));
        let rows = self.client.query_typed_raw(&statement.sql, statement.typed(&params));
        let mut rows = pin!(self.wait(rows)?);
        while let Some(row) = self.wait(rows.try_next())? {
            let values = (0..row.len()).map(|column| row.try_get(column));
            visit(&Row(&values.collect::<std::result::Result<Values<'_>, _>>()?))?;
        }
        Ok(())
    }

    /// Pipelined, so that it takes one round trip.
    fn execute_each(&self, sql: &str, sets: &[Values<'_>]) -> Result<()> {
        let statements = sets.iter().map(|_| self.describe(sql)).collect::<Result<Vec<_>>>()?;
        let running = statements.iter().zip(sets).map(async |(statement, set)| {
            self.client
                .execute_typed(&statement.sql, &statement.typed(&self.charset.fit(set)))
                .await
        });
        self.wait(try_join_all(running)).map(drop)
    }

    fn insert_many(&self, table: &str, columns: &str, values: &[Value<'_>]) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        let types = &self.describe(&format!("SELECT {columns} FROM {table}"))?.columns;
        let copy = format!("COPY {table} ({columns}) FROM STDIN BINARY");
        STORE_STATEMENTS.inc();
        self.wait(async {
            let mut writer =
                pin!(BinaryCopyInWriter::new(self.client.copy_in(&copy).await?, types));
            for row in self.charset.fit(values).chunks(types.len()) {
                writer.as_mut().write_raw(row).await?;
            }
            writer.finish().await.map(drop)
        })
    }

    /// Locks the budgets' rows, in one order for everyone, and makes those that are missing.
    fn lock(&self, budgets: &[&BudgetId]) -> Result<()> {
        if budgets.is_empty() {
            return Ok(());
        }
        let rows =
            budgets.iter().map(|budget| (budget.to_string(), budget.over_by().map(|end| end.0)));
        let (names, ends): (Vec<_>, Vec<_>) = rows.unzip();
        let statement = self.describe(
            "INSERT INTO budgets (name, ends_at) SELECT DISTINCT * FROM unnest(?::text[], ?::bigint[]) ORDER BY 1
             ON CONFLICT (name) DO UPDATE SET spent = 0 WHERE false",
        )?;
        let values = [(&names as _, Type::TEXT_ARRAY), (&ends as _, Type::INT8_ARRAY)];
        self.wait(self.client.execute_typed(&statement.sql, &values)).map(drop)
    }

    fn define(&self, schema: &str) -> Result<()> {
        self.script(&wire::translate_schema(schema))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// `None` if it takes too long. Unlike `Handle::block_on`, it may be called inside another runtime.
fn block_on<T>(runtime: &Handle, timeout: Duration, future: impl Future<Output = T>) -> Option<T> {
    let _context = runtime.enter();
    let future = tokio::task::unconstrained(tokio::time::timeout(timeout, future));
    futures_executor::block_on(future).ok()
}

fn silent() -> StoreError {
    StoreError::Postgres("no answer in time".into())
}

impl From<tokio_postgres::Error> for StoreError {
    /// Without the server's detail, which can quote a row.
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else {
            let cause = error.source();
            let message = cause.map_or(error.to_string(), |cause| format!("{error}: {cause}"));
            // The driver reports a server that takes no writes in this way.
            return match cause.and_then(|it| it.downcast_ref().map(io::Error::kind)) {
                Some(io::ErrorKind::PermissionDenied) => {
                    Self::Statement { message, is_about_data: false }
                }
                _ => Self::Postgres(message),
            };
        };
        let (message, code) = (refusal.message().to_owned(), refusal.code().code());
        if CONNECTION_CODES.iter().any(|start| code.starts_with(start)) {
            return Self::Postgres(message);
        }
        let is_about_data = DATA_CODES.iter().any(|start| code.starts_with(start));
        Self::Statement { message, is_about_data }
    }
}

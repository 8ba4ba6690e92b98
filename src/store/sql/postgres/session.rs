//! One connection, with the blocking calls that the store makes on it.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::pin::pin;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use postgres_openssl::MakeTlsConnector;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, Statement};

use super::wire;
use crate::base::outbound;
use crate::domain::BudgetId;
use crate::observe::metrics::STORE_STATEMENTS;
use crate::store::sql::db::{RowVisitor, Statements};
use crate::store::sql::value::{Row, Value, Values};
use crate::store::{Result, StoreError};

pub struct Session {
    /// How long the server may take over one answer.
    pub timeout: Duration,
    client: Client,
    runtime: &'static Handle,
    driver: AbortHandle,
    prepared: RefCell<HashMap<String, Statement>>,
    given_up: Cell<bool>,
}

impl Session {
    pub fn connect(config: &Config, tls: MakeTlsConnector, timeout: Duration) -> Result<Self> {
        let runtime = outbound::runtime()?;
        let (client, connection) =
            block_on(runtime, timeout, config.connect(tls)).ok_or_else(silent)??;
        let driver = runtime.spawn(connection).abort_handle();
        Ok(Self {
            timeout,
            client,
            runtime,
            driver,
            prepared: RefCell::default(),
            given_up: false.into(),
        })
    }

    pub fn is_usable(&self) -> bool {
        !self.given_up.get() && !self.client.is_closed()
    }

    /// Statements without parameters, in one round trip.
    pub fn script(&self, sql: &str) -> Result<()> {
        STORE_STATEMENTS.inc();
        self.wait(self.client.batch_execute(sql))
    }

    /// Every use of a statement comes through here, and is counted.
    fn prepare(&self, sql: &str) -> Result<Statement> {
        STORE_STATEMENTS.inc();
        if let Some(statement) = self.prepared.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.wait(self.client.prepare(&wire::number_parameters(sql)))?;
        self.prepared.borrow_mut().insert(sql.into(), statement.clone());
        Ok(statement)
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
    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<usize> {
        Ok(self.wait(self.client.execute_raw(&self.prepare(sql)?, params))? as usize)
    }

    fn query(&self, sql: &str, params: &[Value<'_>], visit: RowVisitor<'_>) -> Result<()> {
        let mut rows = pin!(self.wait(self.client.query_raw(&self.prepare(sql)?, params))?);
        while let Some(row) = self.wait(rows.try_next())? {
            let values = (0..row.len()).map(|column| row.try_get(column));
            visit(&Row(&values.collect::<std::result::Result<Values<'_>, _>>()?))?;
        }
        Ok(())
    }

    /// Pipelined, so that it takes one round trip.
    fn execute_each(&self, sql: &str, sets: &[Values<'_>]) -> Result<()> {
        let statements = sets.iter().map(|_| self.prepare(sql)).collect::<Result<Vec<_>>>()?;
        let running = statements
            .iter()
            .zip(sets)
            .map(|(statement, set)| self.client.execute_raw(statement, set));
        self.wait(try_join_all(running)).map(drop)
    }

    fn insert_many(&self, table: &str, columns: &str, values: &[Value<'_>]) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        let shape = self.prepare(&format!("SELECT {columns} FROM {table}"))?;
        let types: Vec<_> = shape.columns().iter().map(|column| column.type_().clone()).collect();
        let copy = self.prepare(&format!("COPY {table} ({columns}) FROM STDIN BINARY"))?;
        self.wait(async {
            let mut writer =
                pin!(BinaryCopyInWriter::new(self.client.copy_in(&copy).await?, &types));
            for row in values.chunks(types.len()) {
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
        let rows = budgets.iter().map(|budget| (budget.to_string(), budget.end().map(|end| end.0)));
        let (names, ends): (Vec<_>, Vec<_>) = rows.unzip();
        let statement = self.prepare(
            "INSERT INTO budgets (name, ends_at) SELECT DISTINCT * FROM unnest(?::text[], ?::bigint[]) ORDER BY 1
             ON CONFLICT (name) DO UPDATE SET spent = 0 WHERE false",
        )?;
        self.wait(self.client.execute(&statement, &[&names, &ends])).map(drop)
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
        Self::Postgres(match (error.as_db_error(), error.source()) {
            (Some(refusal), _) => refusal.message().into(),
            (None, Some(cause)) => format!("{error}: {cause}"),
            (None, None) => error.to_string(),
        })
    }
}

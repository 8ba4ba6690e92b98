//! The one connection to Redis. Requests go out in the order in which they were made, in batches, so
//! a call's release always comes before this node's next call.

use std::error::Error;
use std::pin::Pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use openssl::ssl::SslConnector;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisError};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::rule::{Action, Answer, Call, Rule};
use super::{SharedRates, Ticket};
use crate::config::RedisUrl;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const SCRIPT: &str = include_str!("count.lua");
const ANSWER_WAIT_MAX: Duration = Duration::from_secs(1);
/// Between attempts to connect, and between rounds of renewals, which also test the connection.
const PULSE: Duration = Duration::from_millis(500);
const BATCH_MAX: usize = 256;

/// One script counts a call against several keys, which a cluster keeps on different servers.
#[derive(Debug, thiserror::Error)]
#[error(
    "store.redis is in cluster mode, which is not supported; use one primary with `cluster-enabled no`"
)]
pub struct ClusterMode;

pub enum Job {
    /// Dropping the reply's ticket gives back what was taken, so a caller may leave at any time.
    Ask {
        action: Action,
        rules: Vec<Rule>,
        reply: oneshot::Sender<(Ticket, Answer)>,
    },
    Tell {
        action: Action,
        call: Call,
        rules: Vec<Rule>,
    },
}

pub struct RedisConnection {
    pub rates: Arc<SharedRates>,
    pub url: RedisUrl,
    pub tls: SslConnector,
    pub jobs: mpsc::Receiver<Job>,
    /// The calls that hold a place under `concurrent`.
    pub open: Vec<(Call, Weak<[Rule]>)>,
}

impl RedisConnection {
    /// `tried` is dropped once the first attempt to connect has ended. If that attempt finds a
    /// cluster, `tried` is told so and no other follows.
    pub async fn run(mut self, tried: std::sync::mpsc::Sender<ClusterMode>) {
        let mut tried = Some(tried);
        let mut was_cluster = false;
        loop {
            let mut driver = JoinSet::new();
            let error = match flatten(timeout(ANSWER_WAIT_MAX, self.connect(&mut driver)).await) {
                Ok((connection, script)) => {
                    self.rates.up.store(true, Ordering::Relaxed);
                    tracing::info!("connected to Redis");
                    tried = None;
                    let Err(error) = self.serve(connection, &script).await;
                    error
                }
                Err(error) => error,
            };
            let (was_up, first_try) = (self.rates.up.swap(false, Ordering::Relaxed), tried.take());
            let is_cluster = error.is::<ClusterMode>();
            if is_cluster && let Some(tried) = first_try {
                let _ = tried.send(ClusterMode);
                return;
            }
            if was_up || first_try.is_some() || is_cluster != was_cluster {
                let message = if is_cluster { "cannot use Redis" } else { "cannot reach Redis" };
                tracing::error!(%error, "{message}");
            }
            drop(first_try);
            was_cluster = is_cluster;
            let retry_at = Instant::now() + PULSE;
            while tokio::time::timeout_at(retry_at, self.jobs.recv()).await.is_ok() {}
        }
    }

    async fn connect(&self, driver: &mut JoinSet<()>) -> Result<(MultiplexedConnection, String)> {
        trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
        impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

        let (url, login) = self.url.parts().ok_or("the URL cannot be read")?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let socket = TcpStream::connect((host, url.port().unwrap_or(6379))).await?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Stream> = if url.scheme() == "rediss" {
            let session = self.tls.configure()?.into_ssl(host)?;
            let mut secured = tokio_openssl::SslStream::new(session, socket)?;
            Pin::new(&mut secured).connect().await?;
            Box::new(secured)
        } else {
            Box::new(socket)
        };
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(ANSWER_WAIT_MAX));
        let (mut connection, drive) =
            match MultiplexedConnection::new_with_config(&login, stream, config).await {
                Err(error) if is_from_cluster(&error) => return Err(ClusterMode.into()),
                opened => opened?,
            };
        driver.spawn(drive);
        refuse_cluster(&mut connection).await?;
        let script =
            redis::cmd("SCRIPT").arg("LOAD").arg(SCRIPT).query_async(&mut connection).await?;
        require_writable(&mut connection).await?;
        warn_if_evicting(&mut connection).await;
        Ok((connection, script))
    }

    async fn serve(
        &mut self,
        mut connection: MultiplexedConnection,
        script: &str,
    ) -> Result<std::convert::Infallible> {
        let mut pulse_at = Instant::now();
        loop {
            let mut batch = Vec::new();
            tokio::select! {
                biased;
                () = sleep_until(pulse_at) => {
                    pulse_at = Instant::now() + PULSE;
                    require_writable(&mut connection).await?;
                    batch = self.renewals();
                }
                _ = self.jobs.recv_many(&mut batch, BATCH_MAX) => {}
            }
            let mut pipeline = redis::pipe();
            let ids: Vec<u64> = batch.iter().map(|_| rand::random()).collect();
            for (job, &id) in batch.iter().zip(&ids) {
                pipeline.add_command(match job {
                    Job::Ask { action, rules, .. } => {
                        action.command(script, Call { id, counted_at: 0 }, rules)
                    }
                    Job::Tell { action, call, rules } => action.command(script, *call, rules),
                });
            }
            let answers: Vec<(u64, Answer)> = pipeline.query_async(&mut connection).await?;
            for ((job, id), (counted_at, answer)) in batch.into_iter().zip(ids).zip(answers) {
                let Job::Ask { action, rules, reply } = job else { continue };
                let taken = action == Action::Take && answer.iter().all(|&(_, full, _)| !full);
                let ticket = Ticket {
                    rates: self.rates.clone(),
                    call: Call { id, counted_at },
                    rules: rules.into(),
                    taken,
                    kept: Default::default(),
                };
                if taken && ticket.rules.iter().any(Rule::is_open_call) {
                    self.open.push((ticket.call, Arc::downgrade(&ticket.rules)));
                }
                let _ = reply.send((ticket, answer));
            }
        }
    }

    /// Never empty, so that an idle connection is tested too.
    fn renewals(&mut self) -> Vec<Job> {
        let renew = |call, rules| Job::Tell { action: Action::Renew, call, rules };
        let mut jobs = vec![renew(Call::default(), Vec::new())];
        self.open.retain(|(call, rules)| {
            let places = rules
                .upgrade()
                .map(|all| all.iter().filter(|it| it.is_open_call()).cloned().collect());
            places.map(|places| jobs.push(renew(*call, places))).is_some()
        });
        jobs
    }
}

/// A hosted server may forbid `INFO` or hide its shards, so it is also asked for keys of two slots.
async fn refuse_cluster(connection: &mut MultiplexedConnection) -> Result<()> {
    let info: String =
        redis::cmd("INFO").arg("cluster").query_async(connection).await.unwrap_or_default();
    let probe =
        redis::cmd("EXISTS").arg(&["tollgate:a", "tollgate:b"]).exec_async(connection).await;
    if info.contains("cluster_enabled:1") || probe.as_ref().is_err_and(is_from_cluster) {
        return Err(ClusterMode.into());
    }
    Ok(())
}

fn is_from_cluster(error: &RedisError) -> bool {
    // A cluster refuses to select a database, and that error has no code of its own.
    matches!(error.code(), Some("CROSSSLOT" | "CLUSTERDOWN" | "MOVED"))
        || error.detail().is_some_and(|detail| detail.contains("cluster mode"))
}

/// A primary that has become a replica, or whose memory is full, still answers every read.
async fn require_writable(connection: &mut MultiplexedConnection) -> Result<()> {
    Ok(redis::cmd("SET").arg(&["tollgate:writable", "1", "EX", "1"]).exec_async(connection).await?)
}

/// By `INFO`, since hosted servers forbid `CONFIG`.
async fn warn_if_evicting(connection: &mut MultiplexedConnection) {
    let info: String =
        redis::cmd("INFO").arg("memory").query_async(connection).await.unwrap_or_default();
    let policy = info.lines().find_map(|line| line.strip_prefix("maxmemory_policy:"));
    if let Some(policy) = policy.filter(|&policy| policy != "noeviction") {
        tracing::warn!(
            policy,
            "Redis may evict spent nonces, which lets a signed request be replayed; set maxmemory-policy to noeviction"
        );
    }
}

fn flatten<T>(timed: std::result::Result<Result<T>, tokio::time::error::Elapsed>) -> Result<T> {
    timed.map_err(|_| "no answer in time")?
}

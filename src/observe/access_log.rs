//! One JSON line per call. A worker only appends to its own buffer; a thread does the writing.

use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context as _;
use parking_lot::Mutex;
use serde::Serialize;

use super::metrics::LOG_LINES_DROPPED;
use crate::base::clock::Timestamp;
use crate::base::ids::KeyId;
use crate::config::{self, LogTarget};
use crate::domain::{Money, Tokens};
use crate::errors::{Dialect, Failure, FailureSource};

const FLUSH_INTERVAL: Duration = Duration::from_millis(50);
/// Past this a worker drops lines, and counts them, so that a stuck log never stops the calls.
const BUFFER_BYTES_MAX: usize = 4 * 1024 * 1024;
const SINK_WAIT_MAX: Duration = Duration::from_secs(1);

/// It has no query string and no credential.
#[derive(Serialize)]
pub struct LogLine<'a> {
    pub time: Timestamp,
    pub level: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left_out: Option<&'a str>,
    pub request_id: &'a str,
    pub client: IpAddr,
    pub method: &'a str,
    pub path: &'a str,
    pub status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub account: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<KeyId>,
    #[serde(flatten)]
    pub failure: Option<FailureFields<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream: Option<SocketAddr>,
    /// These two are for an API with `failover`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub earlier_attempts: &'a [Attempt],
    pub attempts: u8,
    /// The time until the upstream's response head.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub head_us: Option<u64>,
    pub duration_us: u64,
    pub bytes_in: usize,
    pub bytes_out: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tokens: Option<Tokens>,
    pub charge: Money,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub free_cut: Option<bool>,
}

#[derive(Serialize)]
pub struct Attempt {
    provider: Box<str>,
    upstream: SocketAddr,
    /// A status, or the reason why there was none.
    outcome: Box<str>,
}

impl Attempt {
    pub fn new(provider: &str, upstream: SocketAddr, outcome: &str) -> Self {
        Self { provider: provider.into(), upstream, outcome: outcome.into() }
    }
}

#[derive(Serialize)]
pub struct FailureFields<'a> {
    reason: &'static str,
    source: FailureSource,
    domain: &'static str,
    /// As the caller's dialect has it.
    code: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'a str>,
    context: Context<'a>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Context<'a> {
    pub method: &'a str,
    pub path: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_status: Option<u16>,
}

impl<'a> FailureFields<'a> {
    pub fn new(failure: &'a Failure, dialect: Dialect, context: Context<'a>) -> Self {
        let entry = failure.reason.info();
        let domain = match entry.name.split_once('.') {
            Some((domain @ ("bridge" | "session"), _)) => domain,
            _ if entry.source == FailureSource::Upstream => "provider",
            _ => "server",
        };
        let code = dialect.spelling(failure.reason).map_or(entry.name, |(_, code)| code);
        Self {
            reason: entry.name,
            source: entry.source,
            domain,
            code,
            cause: failure.cause(),
            context,
        }
    }
}

/// Where lines go.
pub struct Sink {
    /// With the log off, failures that are not the caller's still go to stderr.
    every_call: bool,
    out: Box<dyn Write + Send>,
}

impl Sink {
    pub fn open(target: &LogTarget, source: &config::ConfigFile) -> anyhow::Result<Self> {
        let out: Box<dyn Write + Send> = match target {
            LogTarget::Off => Box::new(io::stderr()),
            LogTarget::Stdout => Box::new(io::stdout()),
            LogTarget::File(path) => {
                let path = source.resolve(path);
                let file = File::options().append(true).create(true).mode(0o640).open(&path);
                Box::new(
                    file.with_context(|| format!("cannot open the access log {}", path.display()))?,
                )
            }
        };
        Ok(Self { every_call: *target != LogTarget::Off, out })
    }
}

pub struct AccessLog {
    every_call: AtomicBool,
    buffers: Box<[Mutex<Vec<u8>>]>,
    /// The sink, and a spare buffer that is swapped with each worker's to avoid allocations.
    out: Mutex<(Box<dyn Write + Send>, Vec<u8>)>,
}

impl AccessLog {
    pub fn start(sink: Sink, workers: usize) -> io::Result<Arc<Self>> {
        let log = Arc::new(Self {
            every_call: sink.every_call.into(),
            buffers: (0..workers).map(|_| Mutex::default()).collect(),
            out: Mutex::new((sink.out, Vec::new())),
        });
        let weak = Arc::downgrade(&log);
        std::thread::Builder::new().name("access-log".into()).spawn(move || {
            while weak.upgrade().inspect(|log| log.flush()).is_some() {
                std::thread::sleep(FLUSH_INTERVAL);
            }
        })?;
        Ok(log)
    }

    pub fn wants_every_call(&self) -> bool {
        self.every_call.load(Ordering::Relaxed)
    }

    pub fn write(&self, worker: usize, line: &LogLine<'_>) {
        let mut buffer = self.buffers[worker % self.buffers.len()].lock();
        if buffer.len() < BUFFER_BYTES_MAX && serde_json::to_writer(&mut *buffer, line).is_ok() {
            buffer.push(b'\n');
        } else {
            LOG_LINES_DROPPED.inc();
        }
    }

    pub fn redirect(&self, sink: Sink) {
        self.flush();
        if let Some(mut out) = self.out.try_lock_for(SINK_WAIT_MAX) {
            out.0 = sink.out;
            self.every_call.store(sink.every_call, Ordering::Relaxed);
        }
    }

    /// Gives up if an earlier write is stuck, as on a pipe that no one reads.
    pub fn flush(&self) {
        let Some(mut out) = self.out.try_lock_for(SINK_WAIT_MAX) else { return };
        let (out, lines) = &mut *out;
        for buffer in &self.buffers {
            std::mem::swap(&mut *buffer.lock(), lines);
            if out.write_all(lines).and_then(|()| out.flush()).is_err() {
                LOG_LINES_DROPPED
                    .inc_by(lines.iter().filter(|&&byte| byte == b'\n').count() as u64);
            }
            lines.clear();
        }
    }
}

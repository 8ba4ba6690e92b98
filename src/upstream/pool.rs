//! One worker's idle connections to upstreams.
//!
//! Pingora's pool is shared between threads, and spawns a task to watch each connection that it is
//! given. This one is a stack per peer. A connection is checked as it is taken, and by a slow sweep.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora::Result;
use pingora::connectors::TransportConnector;
use pingora::protocols::Stream;
use pingora::upstreams::peer::{HttpPeer, Peer};
use tokio::io::AsyncReadExt;

const IDLE_CONNECTIONS_MAX: usize = 1024;
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

pub struct ConnectionPool {
    connector: TransportConnector,
    /// Only one worker uses it, so no one waits for the lock.
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// Each stream has the time at which it is to be closed. The newest is last.
    by_peer: HashMap<u64, Vec<(Stream, Instant)>>,
    count: usize,
}

impl ConnectionPool {
    /// Starts the sweep on the current runtime.
    pub fn start() -> Arc<Self> {
        let pool =
            Arc::new(Self { connector: TransportConnector::new(None), idle: Mutex::default() });
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    /// Returns a connection, and whether it has been used before.
    pub async fn get(&self, peer: &HttpPeer) -> Result<(Stream, bool)> {
        match self.take(peer.reuse_hash()) {
            Some(stream) => Ok((stream, true)),
            None => Ok((Box::pin(self.connector.new_stream(peer)).await?, false)),
        }
    }

    pub fn put(&self, peer: &HttpPeer, stream: Stream) {
        let (idle, idle_max) = (&mut *self.idle.lock(), peer.idle_timeout().unwrap_or_default());
        if idle.count < IDLE_CONNECTIONS_MAX {
            idle.by_peer
                .entry(peer.reuse_hash())
                .or_default()
                .push((stream, Instant::now() + idle_max));
            idle.count += 1;
        }
    }

    fn take(&self, key: u64) -> Option<Stream> {
        let (Idle { by_peer, count }, now) = (&mut *self.idle.lock(), Instant::now());
        let streams = by_peer.get_mut(&key)?;
        loop {
            let mut kept = streams.pop()?;
            *count -= 1;
            if is_usable(&mut kept, now) {
                return Some(kept.0);
            }
        }
    }
}

async fn sweep(pool: Weak<ConnectionPool>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        let (idle, now) = (&mut *pool.idle.lock(), Instant::now());
        idle.by_peer.retain(|_, streams| {
            streams.retain_mut(|kept| is_usable(kept, now));
            !streams.is_empty()
        });
        idle.count = idle.by_peer.values().map(Vec::len).sum();
    }
}

/// An idle connection that has anything to read has been closed, or is out of step. The check makes no
/// system call unless the event loop has seen the socket become readable.
fn is_usable((stream, closes_at): &mut (Stream, Instant), now: Instant) -> bool {
    now < *closes_at && tokio::task::unconstrained(stream.read(&mut [0])).now_or_never().is_none()
}

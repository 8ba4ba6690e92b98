//! A caller's connection, below HTTP: its socket, its TLS and how long it may sit idle.

mod flush;
pub mod forwarded;
mod heads;
mod linger;
pub mod proxy_protocol;
mod socket;
mod stalls;
mod tcp;
pub mod tls;
mod watchdog;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use heads::HeadMeter;
use parking_lot::Mutex;
pub use socket::Socket;
pub use stalls::Stalls;
use tokio::sync::oneshot;
pub use watchdog::{Drain, timed_out};

use crate::base::clock::millis;
use crate::ledger::Commit;

tokio::task_local! {
    /// Pingora gives `new_ctx` no access to the connection, so a task-local carries it.
    pub static CURRENT: Arc<Connection>;
}

/// What the calls on a connection, its socket and its watchdog tell each other.
#[derive(Default)]
pub struct Connection {
    pub peer: Option<IpAddr>,
    open_calls: AtomicU32,
    /// The uptime at which the last call ended; zero before the first.
    idle_since_ms: AtomicU64,
    /// Whether the caller has sent any bytes since its last call ended, and so may be starting
    /// another.
    has_input: AtomicBool,
    head: HeadMeter,
    /// The waits of the socket's writes.
    pub stalls: Arc<Stalls>,
    write_blocked: AtomicBool,
    reset: AtomicBool,
    /// Spares the lock below on every write of a connection that never has a barrier.
    has_barriers: AtomicBool,
    barriers: Mutex<Vec<Barrier>>,
    /// The socket, after Pingora has dropped it while the caller may still be reading or sending.
    left_open: Mutex<Option<tokio::net::TcpStream>>,
}

/// Something that must succeed before any more of a response leaves.
pub enum Barrier {
    Charged(Commit),
    Signalled(oneshot::Receiver<()>),
}

/// Marks its connection as busy.
pub struct OpenCall {
    connection: Arc<Connection>,
    open: bool,
}

impl Connection {
    pub fn new(peer: IpAddr) -> Arc<Self> {
        Arc::new(Self { peer: Some(peer), ..Self::default() })
    }

    pub fn open_call(self: &Arc<Self>) -> OpenCall {
        self.open_calls.fetch_add(1, Relaxed);
        self.release_head();
        OpenCall { connection: self.clone(), open: true }
    }

    /// What has been received so far is no part of an unfinished head.
    pub fn release_head(&self) {
        self.head.release();
    }

    /// Whether reading has failed for want of memory for a head.
    pub fn is_head_refused(&self) -> bool {
        self.head.is_refused()
    }

    /// Lets what was sent reach the caller, once the socket has been dropped.
    pub async fn close(&self, stall_max: Duration) {
        let stream = self.left_open.lock().take();
        if let Some(stream) = stream {
            let _ = linger::linger(stream, stall_max).await;
        }
    }

    /// Lets no more bytes out until the barrier succeeds, and breaks the connection if it fails.
    /// Pingora's body filter cannot wait, so the waiting is done here.
    pub fn add_barrier(&self, until: Barrier) {
        self.barriers.lock().push(until);
        self.has_barriers.store(true, Relaxed);
    }

    /// Ends the connection with a reset, for when a clean close would make a cut body look whole.
    pub fn reset_on_close(&self) {
        self.reset.store(true, Relaxed);
    }

    fn poll_released(&self, context: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        if self.has_barriers.load(Relaxed) {
            let mut barriers = self.barriers.lock();
            while let Some(barrier) = barriers.last_mut() {
                let succeeded = match barrier {
                    Barrier::Charged(commit) => ready!(commit.poll_unpin(context)).is_ok(),
                    Barrier::Signalled(signal) => ready!(signal.poll_unpin(context)).is_ok(),
                };
                barriers.pop();
                if !succeeded {
                    self.reset_on_close();
                }
            }
            if self.reset.load(Relaxed) {
                return Poll::Ready(Err(std::io::Error::other("a charge could not be recorded")));
            }
            self.has_barriers.store(false, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl OpenCall {
    /// From now on this call does not keep the connection from timing out. `now` is the uptime.
    pub fn end(&mut self, now: Duration) {
        self.idle_since_ms.store(millis(now).max(1), Relaxed);
        self.has_input.store(false, Relaxed);
        self.stop_counting();
    }

    fn stop_counting(&mut self) {
        if std::mem::take(&mut self.open) {
            self.open_calls.fetch_sub(1, Relaxed);
        }
    }
}

impl std::ops::Deref for OpenCall {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.stop_counting();
    }
}

//! A caller's connection, below HTTP: its socket, its TLS and how long it may sit idle.

mod socket;
pub mod tls;
mod watchdog;

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
pub use socket::Socket;
pub use watchdog::{Drain, overstayed};

use crate::clock::millis;
use crate::ledger::Durable;

tokio::task_local! {
    /// Pingora tells `new_ctx` nothing of the connection, so it is passed around the side.
    pub static CURRENT: Arc<Connection>;
}

/// What the calls on a connection, its socket and its watchdog tell each other.
pub struct Connection {
    pub peer: IpAddr,
    open_calls: AtomicU32,
    /// The uptime at which the last call ended; zero before the first.
    idle_since_ms: AtomicU64,
    write_blocked: AtomicBool,
    reset: AtomicBool,
    /// Spares the lock below on every write of a connection that never holds its output.
    holding: AtomicBool,
    holds: Mutex<Vec<Durable>>,
}

/// Marks its connection as busy.
pub struct OpenCall(Arc<Connection>);

impl Connection {
    pub fn new(peer: IpAddr) -> Arc<Self> {
        let (open_calls, idle_since_ms, write_blocked, reset, holding, holds) = Default::default();
        Arc::new(Self { peer, open_calls, idle_since_ms, write_blocked, reset, holding, holds })
    }

    pub fn open_call(self: &Arc<Self>) -> OpenCall {
        self.open_calls.fetch_add(1, Relaxed);
        OpenCall(self.clone())
    }

    /// `now` is the clock's uptime.
    pub fn call_ended(&self, now: Duration) {
        self.idle_since_ms.store(millis(now).max(1), Relaxed);
    }

    /// Lets no more bytes out until the charge is on disk, and breaks the connection if it never
    /// is. Pingora's body filter cannot wait, so the waiting is done here.
    pub fn hold_output(&self, until: Durable) {
        self.holds.lock().push(until);
        self.holding.store(true, Relaxed);
    }

    /// Ends the connection with a reset, for when a clean close would make a cut body look whole.
    pub fn reset_on_close(&self) {
        self.reset.store(true, Relaxed);
    }

    fn poll_released(&self, context: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        if self.holding.load(Relaxed) {
            let mut holds = self.holds.lock();
            while let Some(hold) = holds.last_mut() {
                let outcome = std::task::ready!(Pin::new(hold).poll(context));
                holds.pop();
                if outcome.is_err() {
                    self.reset_on_close();
                }
            }
            if self.reset.load(Relaxed) {
                return Poll::Ready(Err(std::io::Error::other("a charge could not be synced")));
            }
            self.holding.store(false, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl std::ops::Deref for OpenCall {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.open_calls.fetch_sub(1, Relaxed);
    }
}

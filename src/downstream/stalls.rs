//! How long output has waited for a caller to read it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

/// Only its connection's worker uses it, so no one waits for the lock.
#[derive(Default)]
pub struct Stalls(Mutex<State>);

#[derive(Default)]
struct State {
    /// The writes that are waiting now, and when the last one made progress.
    waiting: u32,
    since: Option<Instant>,
    total: Duration,
    longest: Duration,
}

/// One waiting write. Dropping it records the wait.
pub struct Stall(Arc<Stalls>);

/// A piece of a body that counts as waiting until its last byte has been sent.
struct Watched {
    piece: Bytes,
    _stall: Stall,
}

impl Stalls {
    pub fn begin(self: &Arc<Self>) -> Stall {
        let mut state = self.0.lock();
        state.waiting += 1;
        state.since.get_or_insert_with(Instant::now);
        Stall(self.clone())
    }

    /// For HTTP/2, where flow control can stall one stream while the socket stays writable.
    pub fn watch(self: &Arc<Self>, piece: Bytes) -> Bytes {
        Bytes::from_owner(Watched { piece, _stall: self.begin() })
    }

    /// The sum of the waits since this was last called, and the longest of them.
    pub fn take(&self) -> (Duration, Duration) {
        let state = &mut *self.0.lock();
        state.record();
        (std::mem::take(&mut state.total), std::mem::take(&mut state.longest))
    }
}

impl State {
    fn record(&mut self) {
        let now = Instant::now();
        let waited = self.since.take().map_or(Duration::ZERO, |since| now - since);
        (self.total, self.longest) = (self.total + waited, self.longest.max(waited));
        self.since = (self.waiting > 0).then_some(now);
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.waiting -= 1;
        state.record();
    }
}

impl AsRef<[u8]> for Watched {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

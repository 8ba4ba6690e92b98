//! How long output has waited for a caller to read it, and how much of that the caller's pace explains.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

/// A caller may take megabytes at once, as curl does under `--limit-rate`, and read them this slowly.
const SLOW_READER_BYTES_PER_MS: u64 = 256;
/// No pace explains more of a wait than this, which is less than servers wait for a reader.
const EXPLAINED_MAX: Duration = Duration::from_secs(30);

/// Of a socket, or of one HTTP/2 stream. Only one worker uses it, so no one waits for the lock.
#[derive(Default)]
pub struct Stalls {
    state: Mutex<State>,
    bytes_sent: AtomicU64,
}

#[derive(Default)]
struct State {
    /// The writes that are waiting now, and when the caller last took anything.
    waiting: u32,
    since: Option<Instant>,
    total: Duration,
    pace: Pace,
    /// What the caller had taken of this response when the wait began.
    bytes_taken: u64,
    streams: Vec<Weak<Stalls>>,
}

#[derive(Default)]
struct Pace {
    longest: Duration,
    next_longest: Duration,
    bytes_before_longest: u64,
}

/// One waiting write. Dropping it records the wait.
pub struct Stall {
    stalls: Arc<Stalls>,
    bytes: u64,
}

/// A piece of a body that counts as waiting until its last byte has been sent.
struct Watched {
    piece: Bytes,
    _stall: Stall,
}

impl Stalls {
    /// For HTTP/2, where flow control can stall one stream while the socket stays writable.
    pub fn of_stream(&self) -> Arc<Self> {
        let (stream, streams) = (Arc::default(), &mut self.state.lock().streams);
        streams.retain(|it| it.strong_count() > 0);
        streams.push(Arc::downgrade(&stream));
        stream
    }

    pub fn begin(self: &Arc<Self>) -> Stall {
        let mut state = self.state.lock();
        state.waiting += 1;
        state.since.get_or_insert_with(Instant::now);
        Stall { stalls: self.clone(), bytes: 0 }
    }

    pub fn watch(self: &Arc<Self>, piece: Bytes) -> Bytes {
        let mut stall = self.begin();
        stall.bytes = piece.len() as u64;
        Bytes::from_owner(Watched { piece, _stall: stall })
    }

    pub fn note_sent(&self, bytes: usize) {
        self.bytes_sent.fetch_add(bytes as u64, Relaxed);
    }

    /// The kernel still has `bytes` of what the socket has sent.
    pub fn note_queued(&self, bytes: usize) {
        self.state.lock().bytes_taken = self.bytes_sent.load(Relaxed).saturating_sub(bytes as u64);
    }

    /// The caller has taken some of what the kernel holds, though not enough for a write to go on.
    pub fn note_progress(&self) {
        let mut state = self.state.lock();
        state.record();
        state.streams.iter().filter_map(Weak::upgrade).for_each(|stream| stream.note_progress());
    }

    /// The sum of the waits since this was last called.
    pub fn take_total(&self) -> Duration {
        let mut state = self.state.lock();
        state.record();
        std::mem::take(&mut state.total)
    }

    /// The part of the longest wait that reading steadily would not have caused.
    pub fn unexplained(&self) -> Duration {
        self.state.lock().pace.unexplained()
    }

    /// Forgets what belongs to earlier responses.
    pub fn restart(&self) {
        self.take_total();
        self.forget_longest();
        self.bytes_sent.store(0, Relaxed);
    }

    pub fn forget_longest(&self) {
        self.state.lock().pace = Pace::default();
    }
}

impl State {
    fn record(&mut self) {
        let now = Instant::now();
        let waited = self.since.take().map_or(Duration::ZERO, |since| now - since);
        self.total += waited;
        self.pace.add(waited, self.bytes_taken);
        self.since = (self.waiting > 0).then_some(now);
    }
}

impl Pace {
    fn add(&mut self, wait: Duration, bytes_before: u64) {
        if wait > self.longest {
            (self.next_longest, self.longest) = (self.longest, wait);
            self.bytes_before_longest = bytes_before;
        } else {
            self.next_longest = self.next_longest.max(wait);
        }
    }

    /// A steady reader makes room in steps, so its waits are all alike, however long they are.
    fn unexplained(&self) -> Duration {
        let reading = Duration::from_millis(self.bytes_before_longest / SLOW_READER_BYTES_PER_MS);
        self.longest.saturating_sub((2 * self.next_longest).max(reading).min(EXPLAINED_MAX))
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        let mut state = self.stalls.state.lock();
        state.waiting -= 1;
        state.record();
        state.bytes_taken += self.bytes;
    }
}

impl AsRef<[u8]> for Watched {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wait_that_stands_out_is_unexplained() {
        for (reader, waits_ms, bytes_before, unexplained_ms) in [
            ("stops once", &[5, 3000, 5][..], 0, 2990),
            ("is slow and steady", &[2600, 1300, 1400, 1300], 0, 0),
            ("works through a burst", &[3000], 6 << 20, 0),
            ("keeps a small window shut", &[3000], 1 << 16, 2744),
            ("stops twice, to look steady", &[40_000, 60_000], 0, 30_000),
        ] {
            let mut pace = Pace::default();
            waits_ms.iter().for_each(|&ms| pace.add(Duration::from_millis(ms), bytes_before));
            assert_eq!(pace.unexplained().as_millis(), unexplained_ms, "a caller that {reader}");
        }
    }
}

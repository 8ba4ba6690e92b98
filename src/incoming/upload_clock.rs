//! Timing a caller that sends a body.

use std::time::{Duration, Instant};

/// How long the call has waited for the caller's body, while there was room for more of it.
#[derive(Default)]
pub struct UploadClock {
    /// The caller has sent all of the body.
    pub is_finished: bool,
    waiting_since: Option<Instant>,
    total: Duration,
}

impl UploadClock {
    /// Does nothing if it is waiting already.
    pub fn start(&mut self) {
        self.waiting_since.get_or_insert_with(Instant::now);
    }

    pub fn stop(&mut self) {
        self.total = self.total();
        self.waiting_since = None;
    }

    /// The length of the wait that is going on, if one is.
    pub fn pause(&self) -> Option<Duration> {
        self.waiting_since.map(|since| since.elapsed())
    }

    pub fn total(&self) -> Duration {
        self.total + self.pause().unwrap_or_default()
    }
}

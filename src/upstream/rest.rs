//! The time for which an upstream has asked to be left alone.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::clock::millis;

/// A key may be given more room long before the date that its provider names.
const REST_MAX: Duration = Duration::from_hours(1);

#[derive(Default)]
pub struct Rest {
    /// In the clock's uptime.
    until_ms: AtomicU64,
}

impl Rest {
    pub fn begin(&self, length: Duration, now: Duration) {
        self.until_ms.fetch_max(millis(now + length.min(REST_MAX)), Relaxed);
    }

    /// `None` once it is over.
    pub fn left(&self, now: Duration) -> Option<Duration> {
        let left = Duration::from_millis(self.until_ms.load(Relaxed)).checked_sub(now);
        left.filter(|left| !left.is_zero())
    }
}

//! The time for which an upstream has asked to be left alone.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::breaker::Sender;
use crate::base::clock::millis;

/// A key may be given more room long before the date that its provider names.
const REST_MAX: Duration = Duration::from_hours(1);
/// No account has this id.
const SEVERAL: i64 = -1;

#[derive(Default)]
pub struct Rest {
    /// In the clock's uptime.
    until_ms: AtomicU64,
    /// The account whose call was refused.
    refused: AtomicI64,
}

impl Rest {
    pub fn begin(&self, length: Duration, sender: Sender, now: Duration) {
        let is_alone = self.left(now).is_none() || self.refused.load(Relaxed) == id_of(sender);
        self.refused.store(if is_alone { id_of(sender) } else { SEVERAL }, Relaxed);
        self.until_ms.fetch_max(millis(now + length.min(REST_MAX)), Relaxed);
    }

    /// `None` once it is over.
    pub fn left(&self, now: Duration) -> Option<Duration> {
        let left = Duration::from_millis(self.until_ms.load(Relaxed)).checked_sub(now);
        left.filter(|left| !left.is_zero())
    }

    /// One account can provoke a 429, as with too large a request, so that alone binds no other.
    pub fn binds(&self, sender: Sender) -> bool {
        [SEVERAL, id_of(sender)].contains(&self.refused.load(Relaxed))
    }
}

fn id_of(sender: Sender) -> i64 {
    sender.map_or(0, |account| account.0)
}

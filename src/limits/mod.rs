//! How much a caller may use: plans, rates and quotas. All are counted exactly.

mod guests;
mod plans;
mod quotas;
mod rates;
mod shared;
mod window;

use std::time::Duration;

pub use guests::{Guest, GuestRates};
use http::{HeaderName, HeaderValue};
pub use plans::{Layered, Limits, Plans};
pub use quotas::{HITS, Quota};
pub use rates::{Limited, Permit, RateUse, Rates, Whose};
pub use shared::{Nonce, RedisUrl, SharedRates, WhenDown};

use crate::clock::Timestamp;

/// Where a caller stands against one limit.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub limit: u64,
    pub remaining: u64,
    /// Until more is allowed; `None` for a limit that never resets.
    pub reset: Option<Duration>,
}

impl Standing {
    /// Whichever leaves the caller less.
    pub fn tighter(self, other: Option<Self>) -> Self {
        other.filter(|other| other.remaining < self.remaining).unwrap_or(self)
    }

    /// `Reset` is a Unix time in seconds, rounded up.
    pub fn headers(
        self,
        now: Timestamp,
    ) -> impl Iterator<Item = (&'static HeaderName, HeaderValue)> {
        static LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
        static REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
        static RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
        let reset =
            self.reset.map(|wait| (&RESET, now.after(wait).0.unsigned_abs().div_ceil(1000).into()));
        [(&LIMIT, self.limit.into()), (&REMAINING, self.remaining.into())].into_iter().chain(reset)
    }
}

//! How much a caller may use: plans, rates and quotas. All are counted exactly.

mod buffers;
mod keyless;
mod owner;
mod quotas;
mod rates;
mod shared;
mod window;

use std::time::Duration;

pub use buffers::{Buffer, BufferQuota};
use http::{HeaderName, HeaderValue};
pub use keyless::KeylessRates;
pub use owner::{KeylessSubject, RateOwner};
pub use quotas::Quota;
pub use rates::{Limited, Permit, RateUse, Rates};
pub use shared::{Nonce, SharedRates};

use crate::base::clock::Timestamp;

/// Where a caller stands against one limit.
#[derive(Clone, Copy, Debug)]
pub struct LimitStatus {
    pub limit: u64,
    pub remaining: u64,
    /// The time until more is allowed; `None` for a limit that never resets.
    pub reset: Option<Duration>,
}

impl LimitStatus {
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

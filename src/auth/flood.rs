//! Throttling addresses that keep sending bad credentials.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use pingora_limits::rate::Rate;

use crate::errors::{Failure, Reason};

const WINDOW: Duration = Duration::from_mins(1);

/// Counts in fixed memory, and so approximately. That is safe here: only requests that have
/// already failed are counted or throttled, so a valid key is never locked out.
pub struct FloodGuard(Rate);

impl Default for FloodGuard {
    fn default() -> Self {
        Self(Rate::new_with_estimator_config(WINDOW, 4, 8192))
    }
}

impl FloodGuard {
    /// `failure` itself, or a 429 once the address is past `limit` in this window. Zero is no limit.
    pub fn judge(&self, client: IpAddr, limit: u32, failure: Failure) -> Failure {
        if limit > 0
            && failure.reason.info().status == 401
            && self.0.observe(&subscriber(client), 1) > limit as isize
        {
            return Failure::from(Reason::AuthFlood).retry_after(WINDOW);
        }
        failure
    }
}

/// One IPv6 subscriber has a whole /64 to send from.
pub fn subscriber(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V4(_) => client,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

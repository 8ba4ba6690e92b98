//! Deciding when a connection with no open call has stayed too long.
//!
//! One timer per connection covers the TLS handshake, dripped request heads and idle keep-alive
//! alike. Pingora's own timers restart with every byte, and would cost something on every call.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;

use super::Connection;
use crate::clock::Clock;
use crate::config::ClientsConfig;

/// Once the process is draining: how long an idle connection has left for one more request.
pub type Drain = watch::Receiver<Option<Duration>>;

const DRAIN_POLL: Duration = Duration::from_millis(25);

/// Completes when the connection should be closed.
pub async fn overstayed(
    connection: &Connection,
    clock: &Clock,
    limits: &ClientsConfig,
    mut drain: Drain,
) {
    let accepted = clock.uptime();
    loop {
        let (since, mut limit) = match connection.idle_since_ms.load(Relaxed) {
            0 => (accepted, limits.header_timeout.0),
            ended_ms => (Duration::from_millis(ended_ms), limits.idle_timeout.0),
        };
        let grace = *drain.borrow_and_update();
        // Over HTTP/2 the end of a response can still be on its way out after its call is over.
        if !connection.write_blocked.load(Relaxed) && !connection.holding.load(Relaxed) {
            limit = limit.min(grace.unwrap_or(limit));
        }
        let left = match connection.open_calls.load(Relaxed) {
            0 => (since + limit).saturating_sub(clock.uptime()),
            _ => limits.idle_timeout.0,
        };
        if left.is_zero() {
            return;
        }
        // A call may begin and end meanwhile, and its idle time must not be overslept.
        let pause = left.min(if grace.is_some() { DRAIN_POLL } else { limits.idle_timeout.0 });
        if let Ok(Err(_)) = tokio::time::timeout(pause, drain.changed()).await {
            return;
        }
    }
}

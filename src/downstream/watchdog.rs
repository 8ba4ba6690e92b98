//! Timing out a connection that has no open call.
//!
//! One timer per connection covers the TLS handshake, dripped request heads and idle keep-alive
//! alike. Pingora's own timers restart with every byte, and would cost something on every call.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;

use super::Connection;
use crate::base::clock::Clock;
use crate::config::ClientsConfig;

/// Once the process is draining: how long an idle connection has left for one more request.
pub type Drain = watch::Receiver<Option<Duration>>;

const DRAIN_POLL: Duration = Duration::from_millis(25);

/// Completes when the connection should be closed.
pub async fn timed_out(
    connection: &Connection,
    clock: &Clock,
    limits: &ClientsConfig,
    mut drain: Drain,
) {
    let (accepted, mut drain_began) = (clock.uptime(), None);
    loop {
        let (since, limit) = match connection.idle_since_ms.load(Relaxed) {
            0 => (accepted, limits.header_timeout.0),
            ended_ms => (Duration::from_millis(ended_ms), limits.idle_timeout.0),
        };
        let grace = *drain.borrow_and_update();
        // A request may be partly here, and over HTTP/2 the end of a response partly gone.
        let busy = [&connection.has_input, &connection.write_blocked, &connection.has_barriers]
            .iter()
            .any(|flag| flag.load(Relaxed));
        let mut closes_at = since + limit;
        if let Some(grace) = grace {
            let began = *drain_began.get_or_insert_with(|| clock.uptime());
            closes_at = if busy { closes_at } else { closes_at.min(since.max(began) + grace) };
        }
        let left = match connection.open_calls.load(Relaxed) {
            0 => closes_at.saturating_sub(clock.uptime()),
            _ => limits.idle_timeout.0,
        };
        if left.is_zero() {
            return;
        }
        // A call may begin and end during the sleep, so the sleep is never longer than the idle
        // timeout.
        let pause = left.min(if grace.is_some() { DRAIN_POLL } else { limits.idle_timeout.0 });
        if let Ok(Err(_)) = tokio::time::timeout(pause, drain.changed()).await {
            return;
        }
    }
}

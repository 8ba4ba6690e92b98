//! Trying an upstream: which address, for how long, and whether to try again.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use pingora::protocols::Digest;
use pingora::upstreams::peer::HttpPeer;
use pingora_limits::inflight::Guard;
use tokio::task::AbortHandle;

use crate::catalog::Api;
use crate::clock::Clock;
use crate::errors::{Failure, Reason, Source};
use crate::gateway::Gateway;
use crate::upstream::{Node, Sender, Upstream};
use crate::wire::Wire;

/// Before the first retry; it doubles with each further one, and is jittered.
const BACKOFF: Duration = Duration::from_millis(20);

pub struct Attempts {
    pub node: Arc<Node>,
    /// This attempt uses a new connection and closes it afterwards.
    pub fresh: bool,
    pub count: u8,
    failed: Vec<Arc<Node>>,
    sender: Sender,
    idempotent: bool,
    backoff: Option<Duration>,
    /// In the clock's uptime.
    deadline: Option<Duration>,
    link: Link,
    in_flight: Option<Guard>,
}

/// The current attempt's connection.
#[derive(Default)]
struct Link {
    connected: bool,
    reused: bool,
    /// For a request that must not run twice: the bytes acknowledged before it was sent.
    witness: Option<(Wire, u64)>,
    _alarm: Option<Alarm>,
}

/// Cuts the upstream connection at the deadline, unless it is dropped first.
struct Alarm(AbortHandle);

/// What was seen of an attempt that failed before any response head.
pub struct Setback {
    pub reason: Reason,
    /// The origin closed in order, with a FIN, which says exactly how much it had received.
    pub closed_in_order: bool,
    /// The caller had no hand in it, such as by sending its body slowly.
    pub origin_to_blame: bool,
    /// Pingora still has all of the body that it has read.
    pub replayable: bool,
}

impl Attempts {
    /// Checks that the API has room and a usable target.
    pub async fn begin(
        gateway: &Gateway,
        api: &Api,
        upstream: &Upstream,
        sender: Sender,
        method: &Method,
        started: Duration,
        now: Duration,
    ) -> Result<Self, Failure> {
        let take_slot = |max: u32| match gateway.in_flight.incr(&api.id, 1) {
            (guard, open) if open <= max as isize => Ok(guard),
            _ => Err(Failure::briefly(Reason::UpstreamSaturated)),
        };
        let in_flight = upstream.settings.max_in_flight.map(take_slot).transpose()?;
        upstream.resolved().await;
        let (node, idempotent) = (upstream.pick(sender, &[], now)?, method.is_idempotent());
        Ok(Self {
            fresh: !idempotent && node.closes_early(now),
            node,
            count: 0,
            failed: Vec::new(),
            sender,
            idempotent,
            backoff: None,
            deadline: api.deadline.map(|deadline| started + deadline),
            link: Link::default(),
            in_flight,
        })
    }

    pub async fn next_peer(&mut self, clock: &Clock) -> Result<Box<HttpPeer>, Failure> {
        if let Some(backoff) = self.backoff.take() {
            Box::pin(tokio::time::sleep(backoff.min(self.time_left(clock).unwrap_or(backoff))))
                .await;
        }
        self.check_deadline(clock)?;
        self.count += 1;
        let mut peer = self.node.peer(self.fresh);
        if let Some(left) = self.time_left(clock) {
            peer.options.total_connection_timeout =
                peer.options.total_connection_timeout.min(Some(left));
        }
        Ok(peer)
    }

    pub fn connected(
        &mut self,
        reused: bool,
        fd: RawFd,
        digest: Option<&Digest>,
        clock: &Clock,
    ) -> Result<(), Failure> {
        if !self.node.is_verified(digest) {
            return Err(Failure::from(Reason::UpstreamTls)
                .because("the certificate does not name the address"));
        }
        let wire = || Wire::of(fd).map_err(|error| Failure::from(Reason::Internal).because(error));
        let witness = if reused && !self.idempotent { Some(wire()?) } else { None };
        self.link = Link {
            connected: true,
            reused,
            witness: witness.and_then(|wire| wire.acknowledged().map(|before| (wire, before))),
            _alarm: self
                .time_left(clock)
                .map(|left| wire().map(|wire| Alarm::set(wire, left)))
                .transpose()?,
        };
        Ok(())
    }

    /// The response is complete. The connection may go back to the pool, where no alarm may reach it.
    pub fn finished(&mut self) {
        (self.link, self.in_flight) = (Link::default(), None);
    }

    pub fn check_deadline(&self, clock: &Clock) -> Result<(), Failure> {
        match self.time_left(clock) {
            Some(Duration::ZERO) => Err(Reason::DeadlineExceeded.into()),
            _ => Ok(()),
        }
    }

    /// Learns from a failed attempt, and returns whether another has been lined up.
    pub fn retry(&mut self, setback: &Setback, upstream: &Upstream, now: Duration) -> bool {
        let link = std::mem::take(&mut self.link);
        if setback.reason.entry().source != Source::Upstream {
            return false;
        }
        let never_arrived = |(wire, before): &(Wire, u64)| {
            setback.closed_in_order && wire.acknowledged() == Some(*before)
        };
        let unsent = !link.connected || link.witness.as_ref().is_some_and(never_arrived);
        let safe = setback.replayable && (unsent || self.idempotent);

        if link.reused && setback.reason == Reason::UpstreamBroke {
            // Most likely the origin closed an idle connection as we took it up, which is no fault.
            self.node.note_early_close(now);
            self.fresh = true;
            return safe;
        }
        if link.connected && setback.origin_to_blame {
            self.node.breaker.failed_to_answer(self.sender, now);
        } else if !link.connected
            && (setback.origin_to_blame || setback.reason != Reason::DeadlineExceeded)
        {
            self.node.breaker.failed_to_connect(now);
        }
        self.failed.push(self.node.clone());
        let retries = self.failed.len() as u32;
        if !safe
            || retries > upstream.settings.retries.into()
            || setback.reason == Reason::DeadlineExceeded
        {
            return false;
        }
        let Ok(node) = upstream.pick(self.sender, &self.failed, now) else { return false };
        self.fresh = !self.idempotent && node.closes_early(now);
        self.node = node;
        self.backoff = Some((BACKOFF * (1 << (retries - 1))).mul_f32(rand::random_range(0.5..1.0)));
        true
    }

    fn time_left(&self, clock: &Clock) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_sub(clock.uptime()))
    }
}

impl Alarm {
    /// Pingora's read timeout restarts with every byte, so a dripping origin would outlast it.
    fn set(wire: Wire, after: Duration) -> Self {
        let task = tokio::spawn(async move {
            tokio::time::sleep(after).await;
            wire.cut();
        });
        Self(task.abort_handle())
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.0.abort();
    }
}

//! Trying an upstream: which address, for how long, and whether to try again.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use http::header::{TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, StatusCode, Version};
use pingora::http::RequestHeader;
use pingora::protocols::Digest;
use pingora::upstreams::peer::HttpPeer;
use pingora_limits::inflight::Guard;
use tokio::task::AbortHandle;

use super::{Selection, failover, listening};
use crate::admission::AdmissionControl;
use crate::auth::Caller;
use crate::base::clock::Clock;
use crate::base::sys::tcp::TcpHandle;
use crate::errors::{Failure, FailureSource, Reason};
use crate::incoming::Call;
use crate::incoming::body::content_length;
use crate::observe::Attempt;
use crate::upstream::{Node, Sender};

/// Before the first retry; it doubles with each further one, and is jittered.
const BACKOFF: Duration = Duration::from_millis(20);

pub struct Attempts {
    pub node: Arc<Node>,
    /// This attempt uses a new connection and closes it afterwards.
    pub fresh: bool,
    pub count: u8,
    /// For the log of an API with `failover`: those that another followed.
    pub earlier: Vec<Attempt>,
    /// For a WebSocket: how long it may be silent once it is open.
    tunnel_idle: Option<Duration>,
    /// Those of the current provider.
    failed: Vec<Arc<Node>>,
    pinned: Option<SocketAddr>,
    sender: Sender,
    idempotent: bool,
    backoff: Option<Duration>,
    /// In the clock's uptime.
    deadline: Option<Duration>,
    connection: UpstreamConnection,
    in_flight: Option<Guard>,
}

/// The current attempt's connection.
#[derive(Default)]
struct UpstreamConnection {
    connected: bool,
    reused: bool,
    /// For a request that must not run twice: the bytes acknowledged before it was sent.
    acked_before: Option<(TcpHandle, u64)>,
    _deadline_timer: Option<DeadlineTimer>,
    /// Pingora has one read timeout for a WebSocket's handshake and its life, and that is the idle time.
    upgrade_timer: Option<DeadlineTimer>,
}

/// Cuts the upstream connection at the deadline, unless it is dropped first.
struct DeadlineTimer(AbortHandle);

/// What was seen of an attempt that failed before any response head.
pub struct AttemptFailure {
    pub reason: Reason,
    /// The origin closed in order, with a FIN, which says exactly how much it had received.
    pub closed_in_order: bool,
    /// False if the caller may have caused it, as by sending its body slowly.
    pub origin_to_blame: bool,
    /// All that has been read of the body is still kept.
    pub replayable: bool,
}

impl Attempts {
    /// Checks that the API has room and a usable target.
    pub async fn begin(
        control: &AdmissionControl,
        selection: &mut Selection,
        caller: &Caller,
        request: &RequestHeader,
        call: &Call,
        now: Duration,
    ) -> Result<Self, Failure> {
        let (api, upstream) = (&selection.api, &selection.provider().upstream);
        let sender = caller.account().map(|account| account.id);
        let take_slot = |max: u32| match control.in_flight.incr(&api.id, 1) {
            (guard, open) if open <= max as isize => Ok(guard),
            _ => Err(Failure::briefly(Reason::UpstreamSaturated)),
        };
        let in_flight = match selection.is_listening {
            true => Some(listening::take_slot(control, api, caller, call.client)?),
            false => upstream.settings.max_in_flight.map(take_slot).transpose()?,
        };
        let tunnel_idle = upstream.settings.websocket_idle.filter(|_| asks_for_websocket(request));
        let deadline = api.deadline.map(|deadline| call.started + deadline);
        for source in 0..selection.source_count() {
            selection.provider_at(source).upstream.resolved().await;
        }
        let (pinned, idempotent) = (selection.address, request.method.is_idempotent());
        let node = failover::pick_provider(selection, 0, sender, now)?;
        Ok(Self {
            fresh: !idempotent && node.closes_early(now),
            node,
            count: 0,
            earlier: Vec::new(),
            tunnel_idle,
            failed: Vec::new(),
            pinned,
            sender,
            idempotent,
            backoff: None,
            deadline,
            connection: UpstreamConnection::default(),
            in_flight,
        })
    }

    pub async fn next_peer(&mut self, clock: &Clock) -> Result<Box<HttpPeer>, Failure> {
        if let Some(backoff) = self.backoff.take() {
            Box::pin(tokio::time::sleep(backoff.min(self.time_left(clock).unwrap_or(backoff))))
                .await;
        }
        self.check_deadline(clock)?;
        self.count = self.count.saturating_add(1);
        let mut peer = self.node.peer(self.fresh);
        peer.options.read_timeout = self.tunnel_idle.or(peer.options.read_timeout);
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
        digest: &Digest,
        timeout: Duration,
        clock: &Clock,
    ) -> Result<(), Failure> {
        if !self.node.is_verified(digest) {
            return Err(Failure::from(Reason::UpstreamTls)
                .because("the certificate does not name the address"));
        }
        let socket = || {
            TcpHandle::duplicate(fd, self.node.address.port())
                .map_err(|error| Failure::from(Reason::Internal).because(error))
        };
        let cut_after = |time| socket().map(|socket| DeadlineTimer::set(socket, time));
        let acked_before = if reused && !self.idempotent { Some(socket()?) } else { None };
        self.connection = UpstreamConnection {
            connected: true,
            reused,
            acked_before: acked_before
                .and_then(|socket| socket.acknowledged().map(|before| (socket, before))),
            _deadline_timer: self.time_left(clock).map(cut_after).transpose()?,
            upgrade_timer: self.tunnel_idle.map(|_| cut_after(timeout)).transpose()?,
        };
        Ok(())
    }

    /// The response's head has come.
    pub fn answered(&mut self, status: StatusCode, now: Duration) {
        self.connection.upgrade_timer = None;
        self.node.breaker.answered(status, self.sender, now);
    }

    /// Whether the upstream is asked to open a WebSocket.
    pub fn is_tunnel(&self) -> bool {
        self.tunnel_idle.is_some()
    }

    pub fn is_on_new_tls_connection(&self) -> bool {
        self.node.target.tls && self.connection.connected && !self.connection.reused
    }

    pub fn upgrade_timed_out(&self) -> bool {
        self.connection.upgrade_timer.as_ref().is_some_and(|timer| timer.0.is_finished())
    }

    /// The response is complete. The deadline's timer stops, since the connection may now serve
    /// another call.
    pub fn finished(&mut self) {
        (self.connection, self.in_flight) = (UpstreamConnection::default(), None);
    }

    pub fn check_deadline(&self, clock: &Clock) -> Result<(), Failure> {
        match self.time_left(clock) {
            Some(Duration::ZERO) => Err(Reason::DeadlineExceeded.into()),
            _ => Ok(()),
        }
    }

    /// Learns from a failed attempt, and returns whether another has been lined up.
    pub fn retry(
        &mut self,
        failure: &AttemptFailure,
        selection: &mut Selection,
        now: Duration,
    ) -> bool {
        let connection = std::mem::take(&mut self.connection);
        if failure.reason.info().source != FailureSource::Upstream {
            return false;
        }
        let never_arrived = |(socket, before): &(TcpHandle, u64)| {
            failure.closed_in_order && socket.acknowledged() == Some(*before)
        };
        let unsent =
            !connection.connected || connection.acked_before.as_ref().is_some_and(never_arrived);
        let safe = failure.replayable && (unsent || self.idempotent);

        if connection.reused && failure.reason == Reason::UpstreamBroke {
            // Most likely the origin closed an idle connection as we took it up, which is no fault.
            self.node.note_early_close(now);
            self.fresh = true;
            return safe;
        }
        if connection.connected && failure.origin_to_blame {
            self.node.breaker.failed_to_answer(self.sender, now);
        } else if !connection.connected
            && (failure.origin_to_blame || failure.reason != Reason::DeadlineExceeded)
        {
            self.node.breaker.failed_to_connect(now);
        }
        safe && failure.reason != Reason::DeadlineExceeded
            && (self.line_up_target(selection, now) || self.line_up_provider(selection, now))
    }

    /// The answer has a status of the API's `failover`. Returns whether another attempt has been lined up.
    pub fn leave_after(
        &mut self,
        status: StatusCode,
        selection: &mut Selection,
        now: Duration,
    ) -> bool {
        let node = self.node.clone();
        // A model's answer is all that a call to it does, so one that was refused is safe to repeat.
        let is_safe = self.idempotent || selection.model.is_some();
        let is_lined_up = self.line_up_provider(selection, now)
            || (is_safe && self.line_up_target(selection, now));
        if is_lined_up {
            node.breaker.answered(status, self.sender, now);
            self.connection = UpstreamConnection::default();
        }
        is_lined_up
    }

    fn line_up_target(&mut self, selection: &Selection, now: Duration) -> bool {
        let upstream = &selection.provider().upstream;
        self.failed.push(self.node.clone());
        let retries = self.failed.len() as u32;
        if retries > upstream.settings.retries.into() {
            return false;
        }
        let Ok(node) = upstream.pick(self.sender, self.pinned, &self.failed, now) else {
            return false;
        };
        self.backoff = Some((BACKOFF * (1 << (retries - 1))).mul_f32(rand::random_range(0.5..1.0)));
        self.move_to(node, now);
        true
    }

    fn line_up_provider(&mut self, selection: &mut Selection, now: Duration) -> bool {
        let next = selection.source + 1;
        let Ok(node) = failover::pick_provider(selection, next, self.sender, now) else {
            return false;
        };
        self.failed.clear();
        self.move_to(node, now);
        true
    }

    fn move_to(&mut self, node: Arc<Node>, now: Duration) {
        self.fresh = !self.idempotent && node.closes_early(now);
        self.node = node;
    }

    fn time_left(&self, clock: &Clock) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_sub(clock.uptime()))
    }
}

fn asks_for_websocket(request: &RequestHeader) -> bool {
    let protocol = request.headers.get(UPGRADE).map(HeaderValue::as_bytes).unwrap_or_default();
    let has_body = request.headers.contains_key(TRANSFER_ENCODING)
        || content_length(&request.headers) > Some(0);
    request.version == Version::HTTP_11 && protocol.eq_ignore_ascii_case(b"websocket") && !has_body
}

impl DeadlineTimer {
    /// Pingora's read timeout restarts with every byte, so a dripping origin would outlast it.
    fn set(socket: TcpHandle, after: Duration) -> Self {
        let task = tokio::spawn(async move {
            tokio::time::sleep(after).await;
            socket.cut();
        });
        Self(task.abort_handle())
    }
}

impl Drop for DeadlineTimer {
    fn drop(&mut self) {
        self.0.abort();
    }
}

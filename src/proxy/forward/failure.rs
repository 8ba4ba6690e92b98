//! Naming the failure of one attempt, and deciding whether to make another.

use std::io;

use pingora::{Error, ErrorSource, ErrorType};

use super::attempts::AttemptFailure;
use super::{Admitted, RequestBody};
use crate::errors::transport::classify;
use crate::errors::{Failure, FailureSource, Reason};
use crate::observe::Attempt;

/// How much of a body can be written in the round trip that a refusal of the handshake takes.
const FIRST_FLIGHT_BYTES_MAX: usize = 1024 * 1024;

/// Returns the failure, unless another attempt has been lined up.
pub fn of_attempt(admitted: &mut Admitted<'_>, error: &Error) -> Result<(), Failure> {
    let failure = name(admitted, error);
    let Admitted { worker, session, call, forward } = admitted;
    if forward.response.head_at.is_some() {
        return Err(failure);
    }
    let io_kind = error.root_cause().downcast_ref::<io::Error>().map(io::Error::kind);
    let attempt = AttemptFailure {
        reason: failure.reason,
        closed_in_order: error.etype == ErrorType::ConnectionClosed
            || io_kind == Some(io::ErrorKind::BrokenPipe),
        origin_to_blame: call.upload.is_finished
            && (failure.reason != Reason::DeadlineExceeded || session.is_body_empty()),
        replayable: !matches!(forward.body, RequestBody::Gone),
    };
    let (provider, address) = (forward.selection.provider(), forward.attempts.node.address);
    let noted = provider
        .attempts
        .as_ref()
        .filter(|_| failure.reason.info().source == FailureSource::Upstream)
        .map(|metrics| {
            metrics.count(None);
            Attempt::new(&provider.name, address, failure.reason.info().name)
        });
    if !forward.attempts.retry(&attempt, &mut forward.selection, worker.gateway.clock.uptime()) {
        return Err(failure);
    }
    forward.attempts.earlier.extend(noted);
    forward.selection.name_model_in(&mut forward.body);
    forward.selection.api.metrics.retries.inc();
    // Until there is another connection, the call does not wait for the caller.
    call.upload.stop();
    Ok(())
}

fn name(Admitted { worker, session, call, forward }: &Admitted<'_>, error: &Error) -> Failure {
    let (failure, has_head) = (classify(error), forward.response.head_at.is_some());
    let by_caller = failure.reason.info().source == FailureSource::Client;
    let is_silent = error.etype == ErrorType::ReadTimedout;
    let stopped_reading = error.esource == ErrorSource::Upstream
        && matches!(error.etype, ErrorType::WriteError | ErrorType::WriteTimedout);
    let follows_handshake = !has_head
        && forward.attempts.is_on_new_tls_connection()
        && session.body_bytes_read() <= FIRST_FLIGHT_BYTES_MAX;
    match forward.attempts.check_deadline(&worker.gateway.clock) {
        Err(late) if !by_caller || !has_head => late,
        _ if forward.attempts.upgrade_timed_out() && !by_caller => Reason::UpstreamTimeout.into(),
        // The reset that follows a TLS 1.3 alert can fail a write before the alert has been read.
        _ if stopped_reading && failure.reason == Reason::UpstreamBroke && follows_handshake => {
            let cause = "the upstream closed after the handshake, as when it refuses a certificate";
            Failure::from(Reason::UpstreamTls).because(cause)
        }
        _ if is_silent && session.was_upgraded() => Reason::TunnelIdle.into(),
        // The origin is silent because it is waiting for the rest of the body.
        _ if is_silent && !call.upload.is_finished && !by_caller => Reason::RequestTimeout.into(),
        _ => failure,
    }
}

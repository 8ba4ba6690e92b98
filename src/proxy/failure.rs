//! Between Pingora's errors and the catalogue's reasons, in both directions.

use std::io;

use pingora::{Error, ErrorSource, ErrorType};
use pingora_proxy::Session;

use super::attempts::AttemptFailure;
use super::call::Call;
use super::request_body::RequestBody;
use crate::base::clock::Clock;
use crate::errors::{Failure, FailureSource, Reason};

/// How much of a body can be written in the round trip that a refusal of the handshake takes.
const FIRST_FLIGHT_BYTES_MAX: usize = 1024 * 1024;

/// A failure crosses Pingora as the cause of an error, and [`classify`] finds it again.
impl From<Failure> for Box<Error> {
    fn from(failure: Failure) -> Self {
        Error::because(ErrorType::Custom("Tollgate"), "", failure)
    }
}

pub fn classify(error: &Error) -> Failure {
    use ErrorType::*;
    if let Some(failure) = error.root_cause().downcast_ref::<Failure>() {
        return failure.clone();
    }
    let reason = match (error.esource(), error.etype()) {
        (ErrorSource::Downstream, ReadTimedout) => Reason::RequestTimeout,
        (ErrorSource::Downstream, InvalidHTTPHeader | Custom("InvalidChunk")) => {
            Reason::RequestMalformed
        }
        (ErrorSource::Downstream, _) => Reason::CallerLeft,
        (ErrorSource::Upstream, kind) => match kind {
            ConnectTimedout | TLSHandshakeTimedout => Reason::ConnectTimeout,
            ReadTimedout | WriteTimedout => Reason::UpstreamTimeout,
            ConnectRefused | ConnectNoRoute | ConnectError => Reason::UpstreamUnreachable,
            TLSHandshakeFailure | InvalidCert | HandshakeError => Reason::UpstreamTls,
            ReadError if is_tls_alert(error) => Reason::UpstreamTls,
            ConnectionClosed | ReadError | WriteError | Custom("PrematureBodyEnd") => {
                Reason::UpstreamBroke
            }
            InternalError | SocketError | BindError => Reason::Internal,
            _ => Reason::UpstreamGarbled,
        },
        // Pingora leaves the side unset when the last flush towards the caller fails.
        (_, WriteError) => Reason::CallerLeft,
        _ => Reason::Internal,
    };
    Failure::from(reason).because(describe(error))
}

/// In TLS 1.3 the client's handshake ends first, so it learns on its first read that its certificate
/// was refused.
pub fn is_tls_alert(error: &Error) -> bool {
    let io = error.root_cause().downcast_ref::<io::Error>();
    let tls = io.and_then(|io| io.get_ref()?.downcast_ref::<openssl::ssl::Error>()?.ssl_error());
    let is_alert =
        |error: &openssl::error::Error| error.reason().is_some_and(|it| it.contains("alert"));
    tls.is_some_and(|stack| stack.errors().iter().any(is_alert))
}

/// Leaves out Pingora's context where that quotes raw bytes, which can hold secrets.
fn describe(error: &Error) -> String {
    let kind = error.etype().as_str();
    let root = error.root_cause();
    match (root.downcast_ref::<Error>(), error.etype()) {
        (None, _) => format!("{kind}: {root}"),
        (Some(root), ErrorType::TLSHandshakeFailure | ErrorType::InvalidCert) => {
            root.to_string().trim().to_owned()
        }
        (Some(_), _) => kind.to_owned(),
    }
}

/// Names the failure of one attempt, and tells Pingora whether to make another.
pub fn of_attempt(
    clock: &Clock,
    session: &mut Session,
    call: &mut Call,
    error: Box<Error>,
) -> Box<Error> {
    let mut failure = classify(&error);
    let Some(forward) = &mut call.forward else { return failure.into() };
    let request_complete = call.upload.is_finished;
    let by_caller = failure.reason.info().source == FailureSource::Client;
    let stopped_reading = *error.esource() == ErrorSource::Upstream
        && matches!(error.etype(), ErrorType::WriteError | ErrorType::WriteTimedout);
    let follows_handshake = forward.head.is_none()
        && forward.attempts.is_on_new_tls_connection()
        && session.body_bytes_read() <= FIRST_FLIGHT_BYTES_MAX;
    match forward.attempts.check_deadline(clock) {
        Err(late) if !by_caller || forward.head.is_none() => failure = late,
        _ if forward.attempts.upgrade_timed_out() && !by_caller => {
            failure = Reason::UpstreamTimeout.into()
        }
        // The reset that follows a TLS 1.3 alert can fail a write before the alert has been read.
        _ if stopped_reading && failure.reason == Reason::UpstreamBroke && follows_handshake => {
            failure = Failure::from(Reason::UpstreamTls).because(
                "the upstream closed after the handshake, as when it refuses a certificate",
            )
        }
        _ if session.was_upgraded() && *error.etype() == ErrorType::ReadTimedout => {
            failure = Reason::TunnelIdle.into()
        }
        // The origin is silent because it is waiting for the rest of the body.
        _ if !request_complete && *error.etype() == ErrorType::ReadTimedout && !by_caller => {
            failure = Reason::RequestTimeout.into()
        }
        _ => {}
    }
    if forward.head.is_some() {
        return failure.into();
    }
    let broken_pipe = error
        .root_cause()
        .downcast_ref::<io::Error>()
        .is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe);
    let attempt = AttemptFailure {
        reason: failure.reason,
        closed_in_order: *error.etype() == ErrorType::ConnectionClosed || broken_pipe,
        origin_to_blame: request_complete
            && (failure.reason != Reason::DeadlineExceeded || session.is_body_empty()),
        replayable: !matches!(forward.body, RequestBody::Gone),
    };
    let again =
        forward.attempts.retry(&attempt, &forward.selection.provider().upstream, clock.uptime());
    if again {
        forward.selection.api.metrics.retries.inc();
        // Until there is another connection, the call does not wait for the caller.
        call.upload.stop();
    }
    let mut error = Box::<Error>::from(failure);
    error.set_retry(again);
    error
}

//! Between Pingora's types and the catalogue's, in both directions.

use std::io;

use http::{HeaderMap, StatusCode};
use pingora::http::ResponseHeader;
use pingora::{Error, ErrorSource, ErrorType};

use super::{Failure, Reason};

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

/// Takes the map whole: Pingora copies and parses the name of each header that it is given singly.
pub fn response_head(status: StatusCode, headers: HeaderMap) -> ResponseHeader {
    let (mut parts, ()) = http::Response::new(()).into_parts();
    (parts.status, parts.headers) = (status, headers);
    parts.into()
}

//! Naming the failure of an HTTP/1 request head that could not be read.
//!
//! That includes a few targets that nginx would pass on. Pingora keeps a target in the `http` crate's
//! `Uri`, which cannot hold them, and encoding them would change what the upstream is sent.

use bytes::BytesMut;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pingora::{Error, ErrorType};

use crate::base::text::clip;
use crate::downstream::{CURRENT, Connection};
use crate::errors::{Failure, Reason};

const NOT_IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'<').add(b'>').add(b'`').add(b'#');
const PATH_BYTES_MAX: usize = 512;

/// Returns the failure and a request to stand in for the caller's, or `None` if the caller has left.
/// The stand-in has the caller's path where that is known, and so finds the API's dialect.
pub fn diagnose(error: &Error) -> Option<(Failure, BytesMut)> {
    // The rest of Pingora's context quotes the head, which can hold secrets.
    let target = error.context.as_ref().and_then(|it| it.as_str().strip_prefix("invalid uri "));
    let malformed = Failure::from(Reason::RequestMalformed);
    let failure = match (&error.etype, target) {
        _ if CURRENT.try_with(|it| Connection::is_head_refused(it)) == Ok(true) => {
            Failure::briefly(Reason::BufferFull)
                .because("unfinished request heads fill their memory")
        }
        (ErrorType::InvalidHTTPHeader, Some(_)) => malformed.saying(
            "Bad request: the target is too long, or has a character that must be percent-encoded",
        ),
        (ErrorType::InvalidHTTPHeader, None) => malformed.because("the head cannot be parsed"),
        _ => return None,
    };
    let path = target.filter(|it| it.starts_with('/')).and_then(|it| it.split('?').next());
    let path = utf8_percent_encode(clip(path.unwrap_or("*"), PATH_BYTES_MAX), NOT_IN_PATH);
    let stand_in = format!("- {path} HTTP/1.1\r\nHost: unknown\r\nConnection: close\r\n\r\n");
    Some((failure, stand_in.as_bytes().into()))
}

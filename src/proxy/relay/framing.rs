//! The headers that belong to one connection: hop-by-hop ones, and those that frame a body.

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, HeaderValue, Method, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, Result};

use crate::base::headers::tokens;
use crate::errors::{Failure, Reason};
use crate::incoming::body::content_length;
use crate::proxy::forward::RequestBody;

const NOMINATIONS_MAX: usize = 9;
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    /// The head has the length, or the connection is a tunnel.
    Bare,
    Chunked,
}

impl Framing {
    /// An empty piece makes no chunk, since that would read as the last.
    pub fn frame(self, piece: Bytes, is_last: bool) -> Bytes {
        if self == Self::Bare {
            return piece;
        }
        let mut framed = Vec::with_capacity(piece.len() + 32);
        if !piece.is_empty() {
            framed.extend(format!("{:X}\r\n", piece.len()).as_bytes());
            framed.extend_from_slice(&piece);
            framed.extend(b"\r\n");
        }
        if is_last {
            framed.extend(LAST_CHUNK);
        }
        framed.into()
    }
}

/// The caller's request, less what was meant for this hop. `Connection` cannot name a header that
/// says who or where the caller is.
pub fn without_hop_by_hop(callers: &RequestHeader, is_tunnel: bool) -> Result<RequestHeader> {
    let mut request = callers.clone();
    request.set_version(Version::HTTP_11);
    for (count, token) in tokens(callers.headers.get_all(CONNECTION)).enumerate() {
        let may_go = |name: &HeaderName| {
            let protected = ["host", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"];
            count < NOMINATIONS_MAX && !protected.contains(&name.as_str())
        };
        let name = HeaderName::from_bytes(token).ok().filter(may_go);
        request.remove_header(&name.ok_or_else(|| Error::new_down(ErrorType::InvalidHTTPHeader))?);
    }
    for name in callers.headers.keys().filter(|name| is_hop_by_hop(name)) {
        request.remove_header(name);
    }
    if is_tunnel {
        request.insert_header(CONNECTION, "Upgrade")?;
        request.insert_header(UPGRADE, "websocket")?;
    }
    Ok(request)
}

/// Says in `request` how long the body is, or that it comes in chunks.
pub fn frame_request(
    request: &mut RequestHeader,
    callers: &RequestHeader,
    body: &RequestBody,
) -> Result<Framing> {
    let is_chunked = callers.headers.contains_key(TRANSFER_ENCODING);
    let declared = content_length(&callers.headers).filter(|_| !is_chunked);
    let length = match body {
        RequestBody::Whole(whole) => Some(whole.len() as u64),
        _ => declared,
    };
    // Many servers answer these with 411 unless they have a length.
    let needs_length = matches!(request.method, Method::POST | Method::PUT | Method::PATCH);
    match length {
        None => {
            request.remove_header(&CONTENT_LENGTH);
            request.insert_header(TRANSFER_ENCODING, "chunked")?;
            return Ok(Framing::Chunked);
        }
        Some(0) if !(needs_length || is_chunked || declared.is_some()) => {}
        Some(length) if content_length(&request.headers) == Some(length) => {}
        Some(length) => request.insert_header(CONTENT_LENGTH, length)?,
    }
    Ok(Framing::Bare)
}

/// Gives a response the one framing that every caller can read. `has_body` is false if it has ended.
pub fn frame_response(response: &mut ResponseHeader, has_body: bool) -> Result<()> {
    // HTTP/1 clients put up with a length on a 204. HTTP/2 clients drop the response.
    if response.status == StatusCode::NO_CONTENT || response.status.is_informational() {
        response.remove_header(&CONTENT_LENGTH);
        response.remove_header(&TRANSFER_ENCODING);
        return Ok(());
    }
    if response.headers.contains_key(CONTENT_LENGTH) {
        return keep_one_length(response);
    }
    if has_body {
        check_codings(response)?;
        // A body that ends with the upstream's connection need not end the caller's.
        response.insert_header(TRANSFER_ENCODING, "chunked")?;
    }
    Ok(())
}

/// Pingora has refused lengths that differ, and dropped the length of a body that has a coding.
fn keep_one_length(response: &mut ResponseHeader) -> Result<()> {
    let mut lengths = response.headers.get_all(CONTENT_LENGTH).into_iter();
    let first = lengths.next().map(HeaderValue::as_bytes).unwrap_or_default();
    if lengths.next().is_none() && first.iter().all(u8::is_ascii_digit) {
        return Ok(());
    }
    let text = str::from_utf8(first).ok().and_then(|list| list.split(',').next());
    let length = text.and_then(|text| text.trim().parse::<u64>().ok());
    response.remove_header(&CONTENT_LENGTH);
    length.map_or(Ok(()), |length| response.insert_header(CONTENT_LENGTH, length))
}

/// The upstream is offered no transfer coding. One that it uses anyway cannot be named to an HTTP/2
/// or HTTP/1.0 caller, which would pay for bytes that it cannot read.
fn check_codings(response: &ResponseHeader) -> Result<(), Failure> {
    let mut codings = tokens(response.headers.get_all(TRANSFER_ENCODING))
        .skip_while(|coding| coding.eq_ignore_ascii_case(b"identity"));
    match (codings.next(), codings.next()) {
        (None, _) => Ok(()),
        (Some(only), None) if only.eq_ignore_ascii_case(b"chunked") => Ok(()),
        _ => Err(Failure::from(Reason::UpstreamGarbled)
            .because("it has a transfer coding besides chunked")),
    }
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

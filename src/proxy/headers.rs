//! The only changes made to a request or response on its way through.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, HOST, SEC_WEBSOCKET_PROTOCOL, TRANSFER_ENCODING,
};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora_proxy::Session;
use smallvec::SmallVec;

use super::call::{Call, not_admitted};
use super::forward::Selection;
use super::{caching, framing, redirects};
use crate::auth::{Caller, cookie};
use crate::base::request_id::X_REQUEST_ID;
use crate::catalog::Fact;
use crate::errors::{Failure, Reason};

const SECURITY_HEADERS: [(&str, &str); 3] =
    [("X-Content-Type-Options", "nosniff"), ("X-Frame-Options", "DENY"), ("X-XSS-Protection", "0")];

/// The hop-by-hop headers and those that `Connection` names are gone by now, so a caller
/// cannot have ours removed that way.
pub fn prepare_request(request: &mut RequestHeader, call: &Call) -> Result<()> {
    let forward = call.forward.as_ref().ok_or_else(not_admitted)?;
    let (added, target) = (&forward.selection.provider().headers, &forward.attempts.node.target);

    let rest = request.uri.path().get(forward.selection.rest_at..).unwrap_or_default();
    let Selection { rendered_path, kind, .. } = &forward.selection;
    let rewritten = kind.as_ref().and_then(|kind| kind.rewrite_path(rest));
    let joined = match rendered_path {
        Some(rendered) => target.join(&rendered.path, rendered.query.as_deref()),
        None => target.join(rewritten.as_deref().unwrap_or(rest), request.uri.query()),
    };
    let joined = PathAndQuery::from_maybe_shared(Bytes::from(joined));
    request.set_uri(joined.map_err(|_| Failure::from(Reason::RequestMalformed))?.into());

    let signed = forward.caller.key().is_some_and(|key| key.record.load().signing_salt.is_some());
    let is_withheld = |name: &HeaderName| {
        // A proxy overwrites the usual spelling, and lets the caller's `X_Forwarded_Host` through.
        let is_unvouched = || !call.is_proxied || name.as_str().contains('_');
        (stays_here(name) || (describes_original_request(name) && is_unvouched()))
            && !forward.selection.api.passed_headers.contains(name)
    };
    let unwanted = |name: &HeaderName| {
        is_withheld(name)
            || (signed && is_signature(name))
            || added.iter().any(|ours| ours.is_forged_by(name))
    };
    for name in names(&request.headers, unwanted) {
        request.remove_header(&name);
    }
    if !forward.selection.api.passed_headers.is_empty() {
        join_cookies(request)?;
    }
    kind.iter().try_for_each(|kind| kind.on_request_head(request))?;
    request.insert_header(HOST, target.authority.clone())?;
    request.insert_header(X_REQUEST_ID.as_str(), call.id.header())?;
    if forward.attempts.fresh && !request.headers.contains_key(CONNECTION) {
        request.insert_header(CONNECTION, "close")?;
    }
    let lookup = |fact| look_up(fact, &forward.caller, call.client);
    for header in added {
        request.insert_header(
            header.name.clone(),
            header.value(lookup).ok_or(Failure::from(Reason::Internal))?,
        )?;
    }
    Ok(())
}

/// The value of a placeholder.
pub fn look_up(fact: Fact, caller: &Caller, client: IpAddr) -> Option<String> {
    match fact {
        Fact::Account => caller.account().map(|account| account.name.to_string()),
        Fact::Key => caller.key().map(|key| key.id.to_string()),
        Fact::User => caller.user(),
        Fact::ClientIp => Some(client.to_string()),
    }
}

/// Credentials, claims about the caller's address, and what Tollgate has already answered.
fn stays_here(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "x-api-key"
            | "api-key"
            | "x-goog-api-key"
            | "authorization"
            | "cookie"
            | "x-forwarded-for"
            | "x-real-ip"
            | "forwarded"
            | "expect"
    )
}

/// Upstreams build links and choose routes by these. CGI, WSGI and PHP read `_` as `-`.
fn describes_original_request(name: &HeaderName) -> bool {
    let begins = |start: &str| {
        let dashed = name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
        dashed.take(start.len()).eq(start.bytes())
    };
    ["x-forwarded-", "x-real-ip", "x-original-url", "x-rewrite-url"].into_iter().any(begins)
}

/// HTTP/2 may send each cookie as a field of its own, and an HTTP/1 server reads only one line.
fn join_cookies(request: &mut RequestHeader) -> Result<()> {
    let lines: Vec<_> = request.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if lines.len() < 2 {
        return Ok(());
    }
    request.insert_header(COOKIE, lines.join(&b"; "[..]))
}

fn is_signature(name: &HeaderName) -> bool {
    matches!(name.as_str(), "x-timestamp" | "x-nonce" | "x-signature" | "x-api-secret")
}

pub fn prepare_response(
    session: &mut Session,
    response: &mut ResponseHeader,
    call: &Call,
) -> Result<()> {
    let upgrading = response.status == StatusCode::SWITCHING_PROTOCOLS;
    let is_ours = call.forward.as_ref().is_some_and(|forward| forward.mapping.is_some());
    let nominated = response.headers.get_all(CONNECTION);
    let is_nominated = |name: &str| {
        framing::tokens(&nominated).any(|token| token.eq_ignore_ascii_case(name.as_bytes()))
    };
    let unwanted = |name: &HeaderName| match name.as_str() {
        "keep-alive"
        | "proxy-authenticate"
        | "proxy-authorization"
        | "proxy-connection"
        | "te"
        | "trailer" => true,
        "tollgate-error" => !is_ours,
        // An upstream on the portal's host name could sign a customer in to an account of its choice.
        "set-cookie" => {
            response.headers.get_all(name).iter().any(|it| cookie::is_portals(it.as_bytes()))
        }
        "upgrade" => !upgrading,
        // Pingora frames the body by the first two, and overwrites the others.
        "content-length" | "transfer-encoding" | "connection" | "date" => false,
        name => is_nominated(name),
    };
    for name in names(&response.headers, unwanted) {
        response.remove_header(&name);
    }
    redirects::rewrite(session.req_header(), response, call)?;
    // A browser drops a WebSocket unless one of the subprotocols that it offered is chosen.
    if let Some(offered) = call.key_subprotocol.as_deref().filter(|_| upgrading)
        && !response.headers.contains_key(SEC_WEBSOCKET_PROTOCOL)
    {
        response.insert_header(SEC_WEBSOCKET_PROTOCOL, offered)?;
    }
    caching::mark_private(&session.req_header().method, response, call)?;
    response.set_version(Version::HTTP_11);
    // HTTP/1.0 has no chunks: the body ends where the connection does.
    if session.req_header().version == Version::HTTP_10
        && response.remove_header(&TRANSFER_ENCODING).is_some()
    {
        response.remove_header(&CONTENT_LENGTH);
        session.set_keepalive(None);
    }
    add_ours(response, call)
}

/// What every response carries, whoever made it. Pingora copies a name unless it is a static `str`.
pub fn add_ours(response: &mut ResponseHeader, call: &Call) -> Result<()> {
    response.insert_header(X_REQUEST_ID.as_str(), call.id.header())?;
    for (name, value) in call.forward.iter().flat_map(|forward| forward.admission.rate_headers()) {
        response.insert_header(name.as_str(), value)?;
    }
    if call.security_headers {
        SECURITY_HEADERS
            .into_iter()
            .try_for_each(|(name, value)| response.insert_header(name, value))?;
    }
    call.cors.as_ref().map_or(Ok(()), |cors| cors.apply(response))
}

fn names(headers: &HeaderMap, chosen: impl Fn(&HeaderName) -> bool) -> SmallVec<[HeaderName; 4]> {
    headers.keys().filter(|name| chosen(name)).cloned().collect()
}

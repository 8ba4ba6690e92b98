//! The only changes made to a request on its way through.

use bytes::Bytes;
use http::header::{CONNECTION, COOKIE, HOST, RANGE};
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue};
use pingora::Result;
use pingora::http::RequestHeader;

use super::{Forward, Selection};
use crate::base::headers::names;
use crate::base::request_id::X_REQUEST_ID;
use crate::catalog::RenderedPath;
use crate::config::UpstreamErrors;
use crate::errors::{Failure, Reason};
use crate::incoming::Call;
use crate::protocols::metering::renaming;
use crate::protocols::provider_errors;

/// The hop-by-hop headers and those that `Connection` names are gone by now, so a caller
/// cannot have ours removed that way.
pub fn prepare_request(request: &mut RequestHeader, call: &Call, forward: &Forward) -> Result<()> {
    let (selection, target) = (&forward.selection, &forward.attempts.node.target);
    let added = &selection.provider().headers;

    let rest = request.uri.path().get(selection.rest_at..).unwrap_or_default();
    let (path, query) = (selection.path.as_deref().unwrap_or(rest), request.uri.query());
    let renamed = selection.upstream_model().map(|it| renamed(selection, call, it, path, query));
    let joined = match renamed.transpose()?.as_ref().or(selection.rendered_path.as_deref()) {
        Some(rendered) => target.join(&rendered.path, rendered.query.as_deref()),
        None => target.join(path, query),
    };
    let joined = PathAndQuery::from_maybe_shared(Bytes::from(joined));
    request.set_uri(joined.map_err(|_| Failure::from(Reason::RequestMalformed))?.into());

    let signed = forward.caller.key().is_some_and(|key| key.record.load().signing_salt.is_some());
    let masks = selection.api.upstream_errors == UpstreamErrors::Mask;
    let is_passed = |name: &HeaderName| selection.api.passed_headers.contains(name);
    let is_withheld = |name: &HeaderName| {
        // A proxy overwrites the usual spelling, and lets the caller's `X_Forwarded_Host` through.
        let is_unvouched = || !call.is_proxied || name.as_str().contains('_');
        (stays_here(name) || (describes_original_request(name) && is_unvouched()))
            && !is_passed(name)
    };
    let unwanted = |name: &HeaderName| {
        is_withheld(name)
            || (selection.needs_whole_answer && name == RANGE)
            || (masks && provider_errors::is_account_header(name) && !is_passed(name))
            || (signed && is_signature(name))
            || added.iter().any(|ours| ours.is_forged_by(name))
    };
    for name in names(&request.headers, unwanted) {
        request.remove_header(&name);
    }
    if !selection.api.passed_headers.is_empty() {
        join_cookies(request)?;
    }
    for (name, value) in &selection.headers {
        request.insert_header(name, value)?;
    }
    request.insert_header(HOST, target.authority.clone())?;
    request.insert_header(X_REQUEST_ID.as_str(), call.id.header())?;
    if forward.attempts.fresh && !request.headers.contains_key(CONNECTION) {
        request.insert_header(CONNECTION, "close")?;
    }
    for header in added {
        let value =
            header.value(|fact| call.look_up(fact)).ok_or(Failure::from(Reason::Internal))?;
        request.insert_header(header.name.clone(), value)?;
    }
    Ok(())
}

/// The path and query for a provider whose name for the model is `model`.
fn renamed(
    selection: &Selection,
    call: &Call,
    model: &str,
    path: &str,
    query: Option<&str>,
) -> Result<RenderedPath, Failure> {
    let query = query.map(|query| renaming::in_query(query, model));
    match selection.render_path(call, Some(model), query.as_deref())? {
        Some(rendered) => Ok(rendered),
        None => Ok(RenderedPath { path: renaming::in_path(path, model)?, query }),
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

//! The only changes made to a response's head on its way through.

use http::header::{CONNECTION, CONTENT_LENGTH, SEC_WEBSOCKET_PROTOCOL, TRANSFER_ENCODING};
use http::{HeaderName, StatusCode, Version};
use pingora::Result;
use pingora::http::ResponseHeader;

use super::{caching, redirects};
use crate::auth::cookie;
use crate::base::headers::{names, tokens};
use crate::base::request_id::X_REQUEST_ID;
use crate::incoming::Call;
use crate::proxy::forward::{Admitted, Forward};

const SECURITY_HEADERS: [(&str, &str); 3] =
    [("X-Content-Type-Options", "nosniff"), ("X-Frame-Options", "DENY"), ("X-XSS-Protection", "0")];

pub fn prepare_response(admitted: &mut Admitted<'_>, response: &mut ResponseHeader) -> Result<()> {
    let Admitted { session, call, forward, .. } = admitted;
    let upgrading = response.status == StatusCode::SWITCHING_PROTOCOLS;
    let is_ours = forward.response.mapping.is_some();
    let nominated = response.headers.get_all(CONNECTION);
    let is_nominated =
        |name: &str| tokens(&nominated).any(|token| token.eq_ignore_ascii_case(name.as_bytes()));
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
    redirects::rewrite(session.req_header(), response, call, forward)?;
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
    add_ours(response, call, Some(forward))
}

/// What every response carries, whoever made it. Pingora copies a name unless it is a static `str`.
pub fn add_ours(
    response: &mut ResponseHeader,
    call: &Call,
    forward: Option<&Forward>,
) -> Result<()> {
    response.insert_header(X_REQUEST_ID.as_str(), call.id.header())?;
    for (name, value) in forward.iter().flat_map(|forward| forward.admission.rate_headers()) {
        response.insert_header(name.as_str(), value)?;
    }
    if call.security_headers {
        SECURITY_HEADERS
            .into_iter()
            .try_for_each(|(name, value)| response.insert_header(name, value))?;
    }
    call.cors.as_ref().map_or(Ok(()), |cors| cors.apply(response))
}

//! RFC 9728's document, which tells an OAuth client where to sign in for an API.

use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN};
use http::{HeaderValue, Method};
use serde_json::json;

use crate::catalog::Api;
use crate::errors::{Failure, Reply};
use crate::incoming::Incoming;

pub fn describe(request: &mut Incoming<'_>, api: &Api) -> Result<Reply, Failure> {
    request.require(&[Method::GET, Method::HEAD, Method::OPTIONS])?;
    let portal = request.catalog.portal()?;
    let document = json!({
        "resource": portal.resource(api),
        "resource_name": api.slug,
        "authorization_servers": [portal.origin],
        "bearer_methods_supported": ["header"],
    });
    let mut reply = Reply::json(200, &document);
    // It is public, so any page may read it.
    request.call.cors = None;
    for name in [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_ALLOW_HEADERS] {
        reply.headers.insert(name, HeaderValue::from_static("*"));
    }
    Ok(reply)
}

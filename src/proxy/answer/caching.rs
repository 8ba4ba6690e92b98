//! Keeping one customer's answers out of a cache that others use.
//!
//! A shared cache keeps nothing that was asked for with `Authorization`, but it does not know that
//! `X-Api-Key` is a credential too.

use http::header::{CACHE_CONTROL, EXPIRES};
use http::{HeaderName, HeaderValue, Method};
use pingora::Result;
use pingora::http::ResponseHeader;

use crate::auth::Caller;
use crate::base::headers::names;
use crate::incoming::Call;

pub fn mark_private(method: &Method, response: &mut ResponseHeader, call: &Call) -> Result<()> {
    let is_a_customers = call.caller.as_ref().and_then(Caller::account).is_some();
    let is_wanted = call.api.as_ref().is_none_or(|api| api.marks_private);
    if !is_a_customers || !is_wanted || response.status.is_informational() {
        return Ok(());
    }
    let lines = response.headers.get_all(CACHE_CONTROL);
    let directives: Vec<_> = lines.iter().flat_map(|line| directives(line.as_bytes())).collect();
    let says = |word: &str| directives.iter().any(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    if says("public") {
        return Ok(());
    }
    // Only these two methods are cached without being told to be.
    let may_be_kept = matches!(*method, Method::GET | Method::HEAD)
        || !directives.is_empty()
        || response.headers.contains_key(EXPIRES);
    if may_be_kept && !(says("private") || says("no-store") || says("no-cache")) {
        let value = with_private(directives)?;
        response.insert_header(CACHE_CONTROL, value)?;
    }
    for name in names(&response.headers, overrides_cache_control) {
        response.remove_header(&name);
    }
    Ok(())
}

fn with_private(mut directives: Vec<&[u8]>) -> Result<HeaderValue> {
    if directives.is_empty() {
        return Ok(HeaderValue::from_static("private"));
    }
    // `private="Set-Cookie"` lets a shared cache keep all the rest.
    directives.retain(|directive| {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
        !(name.eq_ignore_ascii_case(b"s-maxage") || name.eq_ignore_ascii_case(b"private"))
    });
    directives.insert(0, b"private");
    HeaderValue::from_bytes(&directives.join(&b", "[..]))
        .map_err(|_| pingora::Error::new_up(pingora::ErrorType::InvalidHTTPHeader))
}

/// A comma inside quotes separates nothing.
fn directives(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let separates = move |&byte: &u8| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    };
    line.split(separates).map(<[u8]>::trim_ascii).filter(|directive| !directive.is_empty())
}

/// CDNs and nginx heed these first.
fn overrides_cache_control(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(name, "surrogate-control" | "edge-control" | "x-accel-expires")
        || name.ends_with("cdn-cache-control")
}

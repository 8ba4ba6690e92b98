//! Keys that come outside the usual headers, and keeping every credential of ours from the upstream.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderName, HeaderValue, Uri};
use percent_encoding::percent_decode_str;
use pingora::http::RequestHeader;
use url::form_urlencoded::byte_serialize;

use crate::auth::{self, AccessToken, AuthPolicy, Directory, Sealed, X_API_KEY, cookie, secret};
use crate::config::KeyPlace;
use crate::errors::Reason;

/// The credential of a request to an API that has `key_in`.
pub struct Offer {
    pub credential: Result<Vec<u8>, Reason>,
    /// The subprotocol that carried a key.
    pub subprotocol: Option<HeaderValue>,
    /// The query parameter that carried one, as in `key=tg_live_...`.
    pub parameter: Option<String>,
}

/// Finds the credential, and removes keys from the query and the subprotocols. `Authorization` is tried
/// last, since it may be meant for the upstream.
pub fn take(
    request: &mut RequestHeader,
    places: &[KeyPlace],
    policy: &AuthPolicy,
    directory: &Directory,
) -> Result<Offer, Reason> {
    let (mut taken, mut subprotocol, mut parameter) = (None, None, None);
    for place in places {
        let found = match place {
            KeyPlace::Query(name) => take_parameter(request, name)?.inspect(|key| {
                let [name, key] =
                    [name.as_bytes(), key].map(|it| byte_serialize(it).collect::<String>());
                parameter = Some(format!("{name}={key}"));
            }),
            KeyPlace::Subprotocol => take_subprotocol(request, directory).map(|(offered, key)| {
                subprotocol = Some(offered);
                key
            }),
            KeyPlace::Header | KeyPlace::Basic => None,
        };
        taken = taken.or(found);
    }
    let headers = &request.headers;
    let in_header = if places.contains(&KeyPlace::Header) {
        taken.take_if(|_| headers.get(X_API_KEY).is_some_and(|key| !key.is_empty()));
        auth::credential(headers)
    } else {
        let is_token = |text: &&[u8]| policy.jwt.is_some() && auth::resembles_token(text);
        auth::bearer(headers).ok().filter(is_token).ok_or(Reason::KeyMissing)
    };
    let in_basic = || {
        let login = headers.get(AUTHORIZATION).filter(|_| places.contains(&KeyPlace::Basic))?;
        key_of_login(&basic_login(login)?, directory)
    };
    let credential = match (taken, in_header) {
        (Some(key), _) => Ok(key),
        (None, Ok(key)) => Ok(key.to_vec()),
        (None, Err(reason)) => in_basic().ok_or(reason),
    };
    Ok(Offer { credential, subprotocol, parameter })
}

/// Removes the portal's cookies, and each of the `passed` headers that holds the credential that was
/// `used` or any other key.
pub fn withhold_ours(
    request: &mut RequestHeader,
    passed: &[HeaderName],
    used: Option<&[u8]>,
    directory: &Directory,
) {
    let has_ours = |text: &[u8]| {
        let words = text.split(|byte| b" \t;,=:\"".contains(byte));
        let mut candidates = words.chain(text.split(u8::is_ascii_whitespace));
        used.is_some_and(|used| memchr::memmem::find(text, used).is_some())
            || candidates
                .any(|it| is_key(it, directory) || it.starts_with(AccessToken::MARK.as_bytes()))
    };
    let holds_ours = |value: &HeaderValue| {
        has_ours(value.as_bytes()) || basic_login(value).is_some_and(|login| has_ours(&login))
    };
    withhold_portal_cookies(request);
    for name in passed {
        if request.headers.get_all(name).iter().any(holds_ours) {
            request.remove_header(name);
        }
    }
}

/// A browser sends a host's cookies to all its ports, so these come when the portal shares our host name.
fn withhold_portal_cookies(request: &mut RequestHeader) {
    let lines = request.headers.get_all(COOKIE);
    if !lines.iter().any(|line| cookie::is_portals(line.as_bytes())) {
        return;
    }
    let others: Vec<_> =
        lines.iter().flat_map(cookie::pairs).filter(|it| !cookie::is_portals(it)).collect();
    let others = others.join(&b"; "[..]);
    request.remove_header(&COOKIE);
    if !others.is_empty() {
        // They were a header's value already, so they are fit to be one.
        let _ = request.insert_header(COOKIE, others);
    }
}

fn is_key(text: &[u8], directory: &Directory) -> bool {
    !text.is_empty() && directory.knows(&secret::digest(text))
}

/// Removes every parameter of this name, and leaves the others byte for byte.
fn take_parameter(request: &mut RequestHeader, name: &str) -> Result<Option<Vec<u8>>, Reason> {
    fn split(pair: &str) -> [Cow<'_, [u8]>; 2] {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        [name, value].map(|text| percent_decode_str(text).into())
    }
    let pairs = request.uri.query().into_iter().flat_map(|query| query.split('&'));
    let (keys, others): (Vec<_>, Vec<_>) = pairs.partition(|it| *split(it)[0] == *name.as_bytes());
    if keys.is_empty() {
        return Ok(None);
    }
    let key = keys.iter().map(|pair| split(pair)[1].to_vec()).find(|key| !key.is_empty());
    let mark = if others.is_empty() { "" } else { "?" };
    let mut parts = request.uri.clone().into_parts();
    parts.path_and_query = [request.uri.path(), mark, &others.join("&")].concat().parse().ok();
    request.set_uri(Uri::from_parts(parts).map_err(|_| Reason::RequestMalformed)?);
    Ok(key)
}

/// Removes every subprotocol that is a key, or a label, a dot and a key. Returns the first, and its key.
fn take_subprotocol(
    request: &mut RequestHeader,
    directory: &Directory,
) -> Option<(HeaderValue, Vec<u8>)> {
    let (mut found, mut others) = (None, Vec::new());
    let lines = request.headers.get_all(SEC_WEBSOCKET_PROTOCOL).into_iter();
    for offered in lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')) {
        let offered = offered.trim_ascii();
        let after = |dot: Option<usize>| dot.map_or(offered, |dot| &offered[dot + 1..]);
        let dots = [None, memchr::memchr(b'.', offered), memchr::memrchr(b'.', offered)];
        let is_ours =
            |key: &&[u8]| key.starts_with(secret::MARK.as_bytes()) || is_key(key, directory);
        match dots.map(after).into_iter().find(is_ours) {
            Some(key) => found = found.or(Some((offered, key))),
            None => others.push(offered),
        }
    }
    let (offered, key) = found?;
    let (found, others) =
        ((HeaderValue::from_bytes(offered), key.to_vec()), others.join(&b", "[..]));
    request.remove_header(&SEC_WEBSOCKET_PROTOCOL);
    if !others.is_empty() {
        request.insert_header(SEC_WEBSOCKET_PROTOCOL, others).ok()?;
    }
    Some((found.0.ok()?, found.1))
}

/// The `user:password` of Basic authentication.
fn basic_login(value: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, encoded) = value.as_bytes().split_at_checked(6)?;
    scheme
        .eq_ignore_ascii_case(b"basic ")
        .then(|| BASE64_STANDARD.decode(encoded.trim_ascii()).ok())?
}

/// Some clients send a key as the password, and others as the user with no password or a dummy one.
fn key_of_login(login: &[u8], directory: &Directory) -> Option<Vec<u8>> {
    let mut parts = login.splitn(2, |&byte| byte == b':');
    let (user, password) = (parts.next()?, parts.next().unwrap_or_default());
    let key = if password.is_empty() || is_key(user, directory) { user } else { password };
    (!key.is_empty()).then(|| key.to_vec())
}

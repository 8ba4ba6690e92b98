//! From a request head to an admitted call, or to the reason why not.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, EXPECT};
use http::{HeaderMap, Version};
use pingora_proxy::Session;

use super::attempts::Attempts;
use super::call::Call;
use super::cors::CorsGrant;
use super::forward::Forward;
use super::{client, failure};
use crate::catalog::{Api, Catalog, Readings, Route};
use crate::errors::{Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::request_id::RequestId;
use crate::{admission, auth, test_hooks};

pub enum Entry {
    Forward,
    /// Tollgate answers by itself, and it is no error.
    Answer(Box<Reply>),
}

pub async fn enter(
    gateway: &Gateway,
    session: &mut Session,
    call: &mut Call,
) -> Result<Entry, Failure> {
    let catalog = gateway.catalog.load();
    set_limits(session, &catalog);
    let request = session.req_header();
    let route = catalog.route(request.uri.path());
    introduce(call, &catalog, route.api(), &request.headers);
    if let Some(answer) = call.cors.as_ref().and_then(|cors| cors.preflight(request)) {
        return Ok(Entry::Answer(answer.into()));
    }

    let (api, rest) = match route {
        Route::Api { api, rest } => (api.clone(), rest),
        // The contract looks for a credential before it looks the API up.
        Route::UnknownApi => {
            return Err(auth::credential(&request.headers)
                .err()
                .unwrap_or(Reason::ApiUnknown)
                .into());
        }
        Route::Nowhere => return Err(Reason::RouteNotFound.into()),
    };
    let flood_limit = catalog.clients.auth_failures_per_minute;
    drop(catalog);

    let key = auth::authenticate(&gateway.directory, &request.headers)
        .map_err(|reason| gateway.flood.judge(call.client, flood_limit, reason.into()))?;
    call.key = Some(key.clone());
    auth::authorize(&key, &api)?;

    api.check_method(&request.method)?;
    if api.max_body_bytes.is_some() {
        api.check_body_size(content_length(&request.headers).unwrap_or(0))?;
    }
    let endpoint = api.endpoints.charged_for(&Readings::of(rest).ok_or(Reason::PathInvalid)?);

    let mut admission =
        admission::admit(gateway, &key, api.endpoints[endpoint].price, call.started).await?;
    let attempts = Attempts::begin(gateway, &api, &request.method, call.started).await?;
    admission.proceed();

    let rest_bytes = rest.len();
    call.forward = Some(Forward {
        api,
        key,
        endpoint,
        rest_bytes,
        attempts,
        admission: Some(admission),
        head: None,
    });
    test_hooks::panic_if_asked(&request.headers, "request");
    invite_body(session).await?;
    Ok(Entry::Forward)
}

fn set_limits(session: &mut Session, catalog: &Catalog) {
    let timeout = Some(catalog.clients.timeout.0);
    session.set_read_timeout(timeout);
    session.set_pipelining_enabled(true);
    match session.req_header().version {
        // Flow control can stall one stream while the socket, which has its own timer, stays free.
        Version::HTTP_2 => session.set_write_timeout(timeout),
        Version::HTTP_10 => session.set_ignore_info_resp(true),
        _ => {}
    }
}

/// Notes what every answer to this request needs, a refusal included.
fn introduce(call: &mut Call, catalog: &Catalog, api: Option<&Arc<Api>>, request: &HeaderMap) {
    call.id = RequestId::of(request);
    call.client = client::address(call.connection.peer, request, &catalog.clients.trusted_proxies);
    call.dialect = api.map_or(catalog.dialect, |api| api.dialect);
    call.cors = api
        .map_or(&catalog.cors, |api| &api.cors)
        .as_ref()
        .map(|cors| CorsGrant::new(cors, request));
    call.api = api.cloned();
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.trim().parse().ok()
}

pub fn awaits_continue(session: &Session) -> bool {
    let request = session.req_header();
    let expects = request
        .headers
        .get(EXPECT)
        .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    expects && request.version == Version::HTTP_11 && session.response_written().is_none()
}

/// Answers `Expect: 100-continue` here, because many origins never do.
async fn invite_body(session: &mut Session) -> Result<(), Failure> {
    if awaits_continue(session) {
        // Pingora takes any response before the end of the body as a reason to close.
        let keepalive = session.get_keepalive();
        session
            .write_continue_response()
            .await
            .map_err(|error| failure::classify(&error.into_down()))?;
        session.set_keepalive(keepalive);
    }
    Ok(())
}

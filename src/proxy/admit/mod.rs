//! From a request's head to an admitted call, to an answer of Tollgate's own, or to the reason why not.

mod legacy;
mod steps;

use std::sync::Arc;

use http::Version;
use pingora_proxy::Session;
pub use steps::Decision;

use crate::api::{account, agents, billing, probes, resource_metadata, threescale, top_ups};
use crate::auth;
use crate::catalog::{Api, Catalog, Route};
use crate::errors::{Failure, Reason};
use crate::gateway::Worker;
use crate::incoming::{Call, Incoming};

pub async fn decide(
    worker: &Worker,
    session: &mut Session,
    call: &mut Call,
) -> Result<Decision, Failure> {
    let (gateway, catalog) = (&worker.gateway, worker.gateway.catalog.load());
    set_limits(session, &catalog);
    let route = catalog.route(session.req_header().uri.path());
    call.note_request(&catalog, route.api(), &session.req_header().headers);
    if let Some(unreadable_head) = call.failure.take() {
        return Err(unreadable_head);
    }
    // A change that the other process of an upgrade has just made must count here too.
    if gateway.auth.catch_up.is_wanted() && gateway.ledger.is_in_touch() {
        Box::pin(gateway.auth.catch_up.wait()).await;
    }
    if let Some(answer) = call.cors.as_ref().and_then(|cors| cors.preflight(session.req_header())) {
        return Ok(Decision::Answer(answer.into()));
    }
    let mut request = Incoming { worker, gateway, catalog: &catalog, session, call, body: None };
    match (follow(route, &mut request).await, &catalog.portal) {
        (Err(failure), Some(portal)) => {
            Err(portal.point_to_top_up(portal.point_to_sign_in(failure, request.call.api.as_ref())))
        }
        (decision, _) => decision,
    }
}

/// The first step: it resolves the API, or finds that the route is one of Tollgate's own.
async fn follow(route: Route<'_>, request: &mut Incoming<'_>) -> Result<Decision, Failure> {
    let reply = match route {
        Route::Api { api, rest_at } => return steps::admit(request, api, rest_at).await,
        Route::Legacy { api, id_chars } => {
            return Box::pin(admit_legacy(request, api, id_chars)).await;
        }
        Route::ThreeScale(operation) => Box::pin(threescale::serve(request, operation)).await,
        Route::ThreeScaleStatus => threescale::backend_status(request),
        Route::Agents { rest_at } => Box::pin(agents::serve(request, rest_at)).await,
        Route::Deduct => Box::pin(billing::deduct(request)).await,
        Route::Deduction { id_at } => Box::pin(billing::look_up(request, id_at)).await,
        Route::Statement => Box::pin(account::read(request)).await,
        Route::TopUp => Box::pin(top_ups::order_with_key(request)).await,
        Route::ResourceMetadata(api) => resource_metadata::describe(request, api),
        Route::Health => probes::health(request),
        Route::Readiness => probes::readiness(request),
        Route::Ambiguous(_) => Err(Reason::PathInvalid.into()),
        // The contract looks for a credential before it looks the API up.
        Route::UnknownApi => {
            Err(auth::credential(request.headers()).err().unwrap_or(Reason::ApiUnknown).into())
        }
        Route::Nowhere => Err(Reason::RouteNotFound.into()),
    };
    Ok(Decision::Answer(reply?.into()))
}

async fn admit_legacy(
    request: &mut Incoming<'_>,
    api: Option<&Arc<Api>>,
    id_chars: usize,
) -> Result<Decision, Failure> {
    legacy::check(id_chars, request.headers())?;
    let whole_path = request.path_from(0).len();
    let decision = match api {
        Some(api) => steps::admit(request, api, whole_path).await,
        None => Err(Reason::KeyWrongApi.into()),
    };
    decision.map_err(legacy::reword)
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

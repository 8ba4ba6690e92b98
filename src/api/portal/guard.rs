//! What stands in front of the portal's routes: a rate for each address, and a check on other sites.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Extension;
use axum::extract::{FromRequestParts, Request};
use axum::middleware::Next;
use axum::response::Response;
use http::HeaderMap;
use http::header::ORIGIN;
use http::request::Parts;

use super::{Answer, State};
use crate::base::request_id::RequestId;
use crate::base::text::clip;
use crate::catalog::Portal;
use crate::downstream::forwarded;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;

const LOGGED_BYTES_MAX: usize = 128;

/// The address at the other end of a request's connection.
#[derive(Clone, Copy)]
pub struct Peer(pub IpAddr);

/// A request that [`admit_visitor`] has let in.
#[derive(Clone)]
pub struct Visit {
    pub portal: Arc<Portal>,
    pub client: IpAddr,
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Answer<Self> {
        let visit = request.extensions.get().cloned();
        visit.ok_or_else(|| Failure::from(Reason::Internal).because("the route has no guard"))
    }
}

impl Visit {
    /// Counts the request against its address.
    pub fn begin(gateway: &Gateway, peer: IpAddr, request: &HeaderMap) -> Answer<Self> {
        let catalog = gateway.catalog.load();
        let client = match catalog.clients.trusts(peer) {
            true => forwarded::address(peer, request, &catalog.clients),
            false => peer,
        };
        gateway.admission.pace_visitor(client)?;
        Ok(Self { portal: catalog.portal()?, client })
    }
}

pub async fn admit_visitor(
    gateway: State,
    Extension(Peer(peer)): Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Answer<Response> {
    let Visit { portal, client } = Visit::begin(&gateway, peer, request.headers())?;
    // `SameSite` is not enough: an upstream's page on a sibling host or port counts as the same site.
    let is_ours = request.headers().get(ORIGIN).is_some_and(|origin| *origin == *portal.origin);
    if !request.method().is_safe() && !is_ours {
        let message = format!("The request did not come from a page of {}", portal.origin);
        return Err(Failure::from(Reason::CrossSite).saying(message));
    }
    request.extensions_mut().insert(Visit { portal, client });
    Ok(next.run(request).await)
}

/// Gives a refusal the log line that its request id should find. The envelope logs those with a cause.
pub async fn log_refusal(
    gateway: State,
    Extension(id): Extension<RequestId>,
    request: Request,
    next: Next,
) -> Response {
    let path = clip(request.uri().path(), LOGGED_BYTES_MAX).to_owned();
    let response = next.run(request).await;
    let is_logged =
        |it: &&Failure| it.cause().is_none() && gateway.admission.may_log_portal_refusal();
    if let Some(failure) = response.extensions().get::<Failure>().filter(is_logged) {
        let reason = failure.reason.info().name;
        tracing::info!(request_id = id.as_str(), reason, path, "the portal refused a request");
    }
    response
}

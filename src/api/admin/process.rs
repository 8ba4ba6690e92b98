//! The state of the running process, and requests to reload or upgrade it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Json;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::oneshot;

use super::{Admin, Answer, State};
use crate::api::rest::answers::{Exposition, Verdict};
use crate::catalog::{Api, Endpoint, EndpointView};
use crate::errors::{Failure, Reason};
use crate::observe;
use crate::protocols::metering::Model;

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Reload,
    Upgrade,
    Stop,
}

pub struct ControlRequest {
    pub action: Action,
    /// Gets the id of the process that serves afterwards. A signal has no one to answer.
    pub reply: Option<oneshot::Sender<anyhow::Result<u32>>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Health {
    status: &'static str,
    pid: u32,
    version: &'static str,
}

#[derive(Serialize, JsonSchema)]
pub struct Readiness {
    status: &'static str,
    draining: bool,
    ledger: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    postgres: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    redis: Option<&'static str>,
    apis_down: Vec<Box<str>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Apis {
    apis: Vec<ApiView>,
}

#[derive(Serialize, JsonSchema)]
struct ApiView {
    id: Box<str>,
    slug: Box<str>,
    endpoints: Vec<EndpointView>,
    models: Vec<Arc<Model>>,
    targets: Vec<TargetView>,
}

#[derive(Serialize, JsonSchema)]
struct TargetView {
    url: String,
    address: SocketAddr,
    /// `up`, `unhealthy`, or `tripped` while its breaker is open.
    state: &'static str,
}

/// The process that serves now.
#[derive(Serialize, JsonSchema)]
pub struct Serving {
    pid: u32,
}

pub async fn health() -> Json<Health> {
    Json(Health { status: "ok", pid: std::process::id(), version: env!("CARGO_PKG_VERSION") })
}

/// Whether this node should be sent calls. A dead upstream is shown but does not count: it is just
/// as dead from the next node, and the other APIs still work.
pub async fn ready(admin: State) -> Verdict<Readiness> {
    let (gateway, draining) = (&admin.gateway, admin.draining.load(Ordering::Relaxed));
    let (catalog, writable, redis) = (
        gateway.catalog.load(),
        gateway.ledger.is_ready(),
        gateway.admission.shared_rates.as_ref(),
    );
    let is_down =
        |api: &&Arc<Api>| api.has_upstream() && api.nodes().iter().all(|node| node.state() != "up");
    let ready = gateway.is_ready() && !draining;
    let state = |up| if up { "ok" } else { "down" };
    let readiness = Readiness {
        status: if ready { "ready" } else { "not ready" },
        draining,
        ledger: if writable { "ok" } else { "unwritable" },
        postgres: gateway.store.lease().map(|_| state(gateway.ledger.is_in_touch())),
        redis: redis.map(|it| state(it.is_up())),
        apis_down: catalog.apis.iter().filter(is_down).map(|api| api.id.clone()).collect(),
    };
    Verdict(ready, readiness)
}

pub async fn metrics(admin: State) -> Exposition {
    let (gateway, catalog) = (&admin.gateway, admin.gateway.catalog.load());
    let states = |api: &Api| api.nodes().iter().map(|node| node.state()).collect();
    let proxied = catalog.apis.iter().filter(|api| api.has_upstream());
    Exposition(observe::metrics::render(&observe::metrics::Health {
        ledger_writable: gateway.ledger.is_ready(),
        backlog_bytes: gateway.ledger.backlog_bytes(),
        postgres_up: gateway.store.lease().map(|_| gateway.ledger.is_in_touch()),
        redis_up: gateway.admission.shared_rates.as_ref().map(|rates| rates.is_up()),
        targets: proxied.map(|api| (&*api.id, states(api))).collect(),
    }))
}

pub async fn apis(admin: State) -> Answer<Json<Apis>> {
    let describe = |api: &Arc<Api>| {
        let targets = api.nodes().into_iter().map(|it| TargetView {
            url: it.target.to_string(),
            address: it.address,
            state: it.state(),
        });
        let (id, slug) = (api.id.clone(), api.slug.clone());
        ApiView {
            id,
            slug,
            endpoints: api.endpoints.iter().map(Endpoint::view).collect(),
            models: api.models.clone(),
            targets: targets.collect(),
        }
    };
    Ok(Json(Apis { apis: admin.gateway.catalog.load().apis.iter().map(describe).collect() }))
}

pub async fn reload(admin: State) -> Answer<Json<Serving>> {
    order(&admin, Action::Reload).await
}

pub async fn upgrade(admin: State) -> Answer<Json<Serving>> {
    order(&admin, Action::Upgrade).await
}

async fn order(admin: &Admin, action: Action) -> Answer<Json<Serving>> {
    let refused = |why: String| Failure::from(Reason::LifecycleFailed).saying(why);
    let (reply, outcome) = oneshot::channel();
    let _ = admin.control.try_send(ControlRequest { action, reply: Some(reply) });
    let outcome = outcome
        .await
        .map_err(|_| refused("the process is draining or busy with other orders".into()))?;
    Ok(Json(Serving { pid: outcome.map_err(|error| refused(format!("{error:#}")))? }))
}

#[cfg(debug_assertions)]
pub async fn advance_clock(admin: State, Json(milliseconds): Json<u64>) -> Answer<String> {
    if !crate::base::test_hooks::enabled() {
        return Err(Reason::RouteNotFound.into());
    }
    admin.gateway.clock.advance(std::time::Duration::from_millis(milliseconds));
    Ok(admin.gateway.clock.now().to_string())
}

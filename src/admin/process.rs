//! The state of the running process, and orders to it.

use std::sync::atomic::Ordering;

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::{Admin, Answer, State};
use crate::catalog::Api;
use crate::errors::{Failure, Reason};
use crate::observe;
use crate::server::{Action, Order};

pub async fn health() -> Json<Value> {
    Json(json!({ "status": "ok", "pid": std::process::id(), "version": env!("CARGO_PKG_VERSION") }))
}

/// Whether this node should be sent calls. A dead upstream is shown but does not count: it is just
/// as dead from the next node, and the other APIs still work.
pub async fn ready(admin: State) -> impl IntoResponse {
    let (draining, writable) =
        (admin.draining.load(Ordering::Relaxed), admin.gateway.ledger.is_writable());
    let catalog = admin.gateway.catalog.load();
    let down = catalog
        .apis
        .iter()
        .filter(|api| api.has_upstream() && api.nodes().iter().all(|node| node.state() != "up"));
    let redis = admin.gateway.shared_rates.as_ref();
    let ready = writable && !draining && redis.is_none_or(|it| it.is_serving());
    let mut body = json!({
        "status": if ready { "ready" } else { "not ready" },
        "draining": draining,
        "ledger": if writable { "ok" } else { "unwritable" },
        "apis_down": down.map(|api| &api.id).collect::<Vec<_>>(),
    });
    let postgres = admin.gateway.store.lease().map(|_| admin.gateway.ledger.is_in_touch());
    for (server, up) in [("postgres", postgres), ("redis", redis.map(|it| it.is_up()))] {
        if let Some(up) = up {
            body[server] = if up { "ok" } else { "down" }.into();
        }
    }
    (if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(body))
}

pub async fn metrics(admin: State) -> impl IntoResponse {
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        observe::metrics::render(&admin.gateway),
    )
}

pub async fn apis(admin: State) -> Json<Value> {
    let describe = |api: &Api| {
        let nodes = api.nodes();
        let targets = nodes.iter().map(|it| json!({ "url": it.target.to_string(), "address": it.address, "state": it.state() }));
        json!({ "id": api.id, "slug": api.slug, "endpoints": api.endpoints, "models": api.models, "targets": targets.collect::<Vec<_>>() })
    };
    Json(
        json!({ "apis": admin.gateway.catalog.load().apis.iter().map(|api| describe(api)).collect::<Vec<_>>() }),
    )
}

pub async fn reload(admin: State) -> Answer<Json<Value>> {
    order(&admin, Action::Reload).await
}

pub async fn upgrade(admin: State) -> Answer<Json<Value>> {
    order(&admin, Action::Upgrade).await
}

async fn order(admin: &Admin, action: Action) -> Answer<Json<Value>> {
    let refused = |why: String| Failure::from(Reason::LifecycleFailed).saying(why);
    let (reply, outcome) = oneshot::channel();
    let _ = admin.orders.try_send(Order { action, reply: Some(reply) });
    let outcome = outcome
        .await
        .map_err(|_| refused("the process is draining or busy with other orders".into()))?;
    Ok(Json(json!({ "pid": outcome.map_err(|error| refused(format!("{error:#}")))? })))
}

#[cfg(debug_assertions)]
pub async fn advance_clock(admin: State, Json(milliseconds): Json<u64>) -> Answer<String> {
    if !crate::test_hooks::enabled() {
        return Err(Reason::RouteNotFound.into());
    }
    admin.gateway.clock.advance(std::time::Duration::from_millis(milliseconds));
    Ok(admin.gateway.clock.now().to_string())
}

//! The demo's pretend checkout: as much of Stripe's API as a top-up uses, and a page that takes no card.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::response::{Html, Redirect};
use axum::routing::{get, post};
use axum::{Json, Router};
use dashmap::DashMap;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::base::ids::random_hex;

struct Checkout {
    address: SocketAddr,
    sessions: DashMap<String, Value>,
}

type Shared = State<Arc<Checkout>>;

pub async fn start() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let routes = Router::new()
        .route("/v1/checkout/sessions", post(create))
        .route("/v1/checkout/sessions/{id}", get(async |state, id| find(&state, &id).map(Json)))
        .route("/pretend/{id}", get(page))
        .route("/pretend/{id}/pay", post(pay))
        .route(
            "/pretend/{id}/cancel",
            post(async |state, id| leave(&find(&state, &id)?, "cancel_url")),
        )
        .with_state(Arc::new(Checkout { address, sessions: DashMap::new() }));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(address)
}

async fn create(checkout: Shared, form: String) -> Json<Value> {
    let fields: HashMap<_, _> = url::form_urlencoded::parse(form.as_bytes()).collect();
    let cents =
        fields.get("line_items[0][price_data][unit_amount]").and_then(|it| it.parse::<u64>().ok());
    let id = format!("pretend_{}", random_hex::<12>());
    let session = json!({
        "id": id,
        "url": format!("http://{}/pretend/{id}", checkout.address),
        "amount_total": cents,
        "currency": fields.get("line_items[0][price_data][currency]"),
        "status": "open",
        "payment_status": "unpaid",
        "success_url": fields.get("success_url"),
        "cancel_url": fields.get("cancel_url"),
    });
    checkout.sessions.insert(id, session.clone());
    Json(session)
}

fn find(checkout: &Shared, Path(id): &Path<String>) -> Result<Value, StatusCode> {
    checkout.sessions.get(id).map(|session| session.clone()).ok_or(StatusCode::NOT_FOUND)
}

async fn page(checkout: Shared, id: Path<String>) -> Result<Html<String>, StatusCode> {
    let cents = find(&checkout, &id)?["amount_total"].as_u64().unwrap_or(0);
    let amount = format!("{}.{:02} USD", cents / 100, cents % 100);
    Ok(Html(include_str!("checkout.html").replace("{amount}", &amount).replace("{id}", &id)))
}

/// It sends no webhook. The gateway asks when the customer returns.
async fn pay(checkout: Shared, Path(id): Path<String>) -> Result<Redirect, StatusCode> {
    let mut session = checkout.sessions.get_mut(&id).ok_or(StatusCode::NOT_FOUND)?;
    (session["status"], session["payment_status"]) = ("complete".into(), "paid".into());
    leave(&session, "success_url")
}

fn leave(session: &Value, way: &str) -> Result<Redirect, StatusCode> {
    let url = session[way].as_str().filter(|url| url.bytes().all(|byte| byte.is_ascii_graphic()));
    url.map(Redirect::to).ok_or(StatusCode::BAD_REQUEST)
}

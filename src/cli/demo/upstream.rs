//! The sample upstream: a weather service, one that hangs and one that drops every connection.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use axum::routing::get;
use axum::{Json, Router};
use http::{HeaderMap, Uri};
use serde_json::{Value, json};
use tokio::net::TcpListener;

pub async fn start_weather() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let routes = Router::new()
        .route(
            "/weather/current",
            get(async |uri, headers| {
                answer(&uri, &headers, json!({ "sky": "clear", "celsius": 18 }))
            }),
        )
        .route(
            "/weather/forecast",
            get(async |uri, headers| answer(&uri, &headers, json!(["sun", "sun", "rain"]))),
        )
        .route("/hang", get(std::future::pending::<()>));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(address)
}

pub async fn start_broken() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    Ok(address)
}

fn answer(uri: &Uri, headers: &HeaderMap, weather: Value) -> Json<Value> {
    let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let city = query.into_iter().find(|(name, _)| name == "city").map(|(_, city)| city);
    let account = headers.get("x-account").and_then(|account| account.to_str().ok());
    Json(json!({ "city": city, "weather": weather, "sold_to": account }))
}

//! The sample upstream: a weather service, a model, an MCP server, one that hangs and one that drops every connection.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode, Uri};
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
        .route("/v1/chat/completions", post(chat))
        .route("/mcp", post(serve_mcp))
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

async fn chat() -> Json<Value> {
    let message =
        json!({ "role": "assistant", "content": "A light westerly, and good visibility." });
    Json(json!({
        "object": "chat.completion",
        "model": "skipper",
        "choices": [{ "index": 0, "message": message, "finish_reason": "stop" }],
        "usage": { "prompt_tokens": 900, "completion_tokens": 400, "total_tokens": 1300 },
    }))
}

async fn serve_mcp(Json(request): Json<Value>) -> Response {
    let tool = json!({ "name": "high_tide", "description": "The next high tide", "inputSchema": { "type": "object" } });
    let (field, value) = match request["method"].as_str() {
        _ if request["id"].is_null() => return StatusCode::ACCEPTED.into_response(),
        Some("initialize") => (
            "result",
            json!({ "protocolVersion": "2025-06-18", "capabilities": { "tools": {} },
            "serverInfo": { "name": "tides", "version": "1" } }),
        ),
        Some("tools/list") => ("result", json!({ "tools": [tool] })),
        Some("tools/call") if request["params"]["name"] == tool["name"] => {
            ("result", json!({ "content": [{ "type": "text", "text": "High tide is at 06:42." }] }))
        }
        _ => ("error", json!({ "code": -32601, "message": "No such method or tool" })),
    };
    Json(json!({ "jsonrpc": "2.0", "id": request["id"], field: value })).into_response()
}

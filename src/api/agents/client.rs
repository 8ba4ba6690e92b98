//! A small MCP client, for one caller's REST request.
//!
//! It is not `rmcp`, because it must connect as a proxied call does: to an address that the allowlist
//! passed, with the API's headers and TLS settings, through the worker's pool.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use pingora::{Error, ErrorType, Result};
use serde_json::{Value, json};

use crate::auth::Caller;
use crate::base::json::count_values;
use crate::base::request_id::X_REQUEST_ID;
use crate::base::{media, text};
use crate::catalog::Api;
use crate::errors::transport::classify;
use crate::errors::{Failure, Reason};
use crate::incoming::Incoming;
use crate::protocols::json_limit::VALUES_MAX;
use crate::protocols::mcp::events::{Splitter, values};
use crate::protocols::mcp::{LAST_EVENT_ID, METHOD, NAME, PROTOCOL_VERSION, SESSION_ID};
use crate::upstream::{ConnectionPool, Node};

const WITH_SESSIONS: &str = "2025-11-25";
const STATELESS: &str = "2026-07-28";
const ANSWER_BYTES_MAX: usize = 16 * 1024 * 1024;
const GOODBYE_TIME_MAX: Duration = Duration::from_secs(5);
/// How long to wait before resuming a stream, whatever its server asks for.
const RESUMING_WAIT: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(30);

/// Dropping it cancels a request that is open, and ends the session.
pub struct McpClient {
    endpoint: Endpoint,
    /// `None` until the server has been asked.
    is_stateless: Option<bool>,
    last_id: u64,
    is_waiting: bool,
}

#[derive(Clone)]
struct Endpoint {
    pool: Arc<ConnectionPool>,
    node: Arc<Node>,
    headers: HeaderMap,
    /// The last event of the stream that is being read, and the wait that it asked for.
    last_event: Option<HeaderValue>,
    retry: Duration,
}

impl McpClient {
    pub async fn new(request: &Incoming<'_>, api: &Api, caller: &Caller) -> Result<Self, Failure> {
        let (provider, call) = (&api.providers[0], &*request.call);
        provider.upstream.resolved().await;
        let sender = caller.account().map(|account| account.id);
        let node = provider.upstream.pick(sender, None, &[], request.gateway.clock.uptime());
        let node = node.map_err(|failure| unavailable(failure.reason.info().name))?;
        let mut headers = HeaderMap::from_iter([
            (X_REQUEST_ID.clone(), call.id.header()),
            (ACCEPT, HeaderValue::from_static("application/json, text/event-stream")),
            (CONTENT_TYPE, HeaderValue::from_static("application/json")),
        ]);
        for added in &provider.headers {
            let value = added.value(|fact| call.look_up(fact));
            headers.insert(added.name.clone(), value.ok_or(Reason::Internal)?);
        }
        let endpoint = Endpoint {
            pool: request.worker.pool.clone(),
            node,
            headers,
            last_event: None,
            retry: Duration::ZERO,
        };
        Ok(Self { endpoint, is_stateless: None, last_id: 0, is_waiting: false })
    }

    /// Returns the result, which is an object.
    pub async fn request(
        &mut self,
        method: &'static str,
        mut params: Value,
    ) -> Result<Value, Failure> {
        let is_stateless = match self.is_stateless {
            Some(known) => known,
            None => !self.initialize().await?,
        };
        self.is_stateless = Some(is_stateless);
        if is_stateless {
            let headers = &mut self.endpoint.headers;
            headers.insert(PROTOCOL_VERSION, HeaderValue::from_static(STATELESS));
            headers.insert(METHOD, HeaderValue::from_static(method));
            headers
                .extend(params["name"].as_str().and_then(|name| Some((NAME, name.parse().ok()?))));
            params["_meta"] = json!({ "io.modelcontextprotocol/protocolVersion": STATELESS,
                "io.modelcontextprotocol/clientCapabilities": {}, "io.modelcontextprotocol/clientInfo": identity() });
        }
        let mut response = self.ask(method, params).await?;
        match response["error"]["message"].as_str() {
            _ if response["result"].is_object() => Ok(response["result"].take()),
            // An MCP client would be shown this message too.
            Some(message) => Err(Failure::from(Reason::ProviderFailed)
                .saying(format!("The agent answered with an error: {}", text::clip(message, 500)))),
            None => Err(unavailable("its answer has no result")),
        }
    }

    /// Returns false if the server refuses, as one that knows only the stateless revision does.
    async fn initialize(&mut self) -> Result<bool, Failure> {
        let params = json!({ "protocolVersion": WITH_SESSIONS, "capabilities": {}, "clientInfo": identity() });
        let response = self.ask("initialize", params).await?;
        let version = response["result"]["protocolVersion"].as_str().and_then(|it| it.parse().ok());
        let Some(version) = version else { return Ok(false) };
        self.endpoint.headers.insert(PROTOCOL_VERSION, version);
        let ready = json!({ "jsonrpc": "2.0", "method": "notifications/initialized" });
        self.endpoint.send(Method::POST, Some(ready)).await.map(|_| true).map_err(lost)
    }

    async fn ask(&mut self, method: &str, params: Value) -> Result<Value, Failure> {
        (self.last_id, self.is_waiting) = (self.last_id + 1, true);
        let request =
            json!({ "jsonrpc": "2.0", "id": self.last_id, "method": method, "params": params });
        let mut response = self.endpoint.send(Method::POST, Some(request)).await;
        // A server may close a stream to be polled. The call's timeout ends this.
        while response.as_ref().is_ok_and(Value::is_null) && self.endpoint.last_event.is_some() {
            let wait = self.endpoint.retry.clamp(*RESUMING_WAIT.start(), *RESUMING_WAIT.end());
            tokio::time::sleep(wait).await;
            response = self.endpoint.send(Method::GET, None).await;
        }
        self.is_waiting = false;
        response.map_err(lost)
    }
}

impl Drop for McpClient {
    fn drop(&mut self) {
        let (Ok(runtime), true) =
            (tokio::runtime::Handle::try_current(), self.endpoint.headers.contains_key(SESSION_ID))
        else {
            return;
        };
        let cancellation = json!({ "jsonrpc": "2.0", "method": "notifications/cancelled", "params": { "requestId": self.last_id } });
        let (mut endpoint, is_waiting) = (self.endpoint.clone(), self.is_waiting);
        runtime.spawn(tokio::time::timeout(GOODBYE_TIME_MAX, async move {
            if is_waiting {
                let _ = endpoint.send(Method::POST, Some(cancellation)).await;
            }
            let _ = endpoint.send(Method::DELETE, None).await;
        }));
    }
}

impl Endpoint {
    /// Returns the JSON-RPC response, or null if the answer has none.
    async fn send(&mut self, method: Method, message: Option<Value>) -> Result<Value> {
        let peer = self.node.peer(false);
        let (stream, target) = (self.pool.get(&peer).await?.0, self.node.target.join("", None));
        let body = message.map(|it| it.to_string()).unwrap_or_default();
        let (mut headers, resumed) =
            (self.headers.clone(), self.last_event.take().filter(|_| method == Method::GET));
        headers.extend(resumed.clone().map(|id| (LAST_EVENT_ID, id)));
        let (mut session, head) =
            self.node.request(stream, method, &target, &headers, body.as_bytes()).await?;
        self.headers.extend(head.headers.get(SESSION_ID).map(|id| (SESSION_ID, id.clone())));
        let is_stream = media::is_event_stream(&head.headers);
        self.last_event = resumed.filter(|_| is_stream);
        let mut events = Splitter::default();
        while let Some(piece) = session.read_body_ref().await? {
            if !is_stream {
                events.hold(piece);
            } else if let Some(response) =
                events.feed(piece).iter().find_map(|it| self.read_event(it))
            {
                return Ok(response);
            }
            if events.held_bytes() > ANSWER_BYTES_MAX {
                return Err(Error::new(ErrorType::Custom("the answer is over 16 MiB")));
            }
        }
        session.respect_keepalive();
        session.reuse().await.into_iter().for_each(|stream| self.pool.put(&peer, stream));
        Ok(response_in(&events.take_rest()).unwrap_or_default())
    }

    /// Returns the response, if the event is one.
    fn read_event(&mut self, event: &[u8]) -> Option<Value> {
        let id = values(event, "id:").last().and_then(|id| HeaderValue::from_bytes(id).ok());
        self.last_event = id.or(self.last_event.take());
        let retry = values(event, "retry:").find_map(|it| str::from_utf8(it).ok()?.parse().ok());
        self.retry = retry.map_or(self.retry, Duration::from_millis);
        response_in(&values(event, "data:").collect::<Vec<_>>().join(&b'\n'))
    }
}

fn response_in(json: &[u8]) -> Option<Value> {
    let message: Value =
        serde_json::from_slice(Some(json).filter(|it| count_values(it) <= VALUES_MAX)?).ok()?;
    (message.is_object() && message["method"].is_null()).then_some(message)
}

fn identity() -> Value {
    json!({ "name": "tollgate", "version": env!("CARGO_PKG_VERSION") })
}

fn lost(error: Box<Error>) -> Failure {
    unavailable(classify(&error.into_up()).cause().unwrap_or_default())
}

fn unavailable(cause: &str) -> Failure {
    Failure::briefly(Reason::AgentUnavailable).because(cause)
}

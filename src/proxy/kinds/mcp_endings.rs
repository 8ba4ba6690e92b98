//! What ends an MCP message's stream from outside: a cancellation, or the end of its key.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};

use crate::auth::Caller;
use crate::catalog::Api;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::protocols::mcp::OpenRequest;
use crate::upstream::{ConnectionPool, Node};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const TELLING_TIME_MAX: Duration = Duration::from_secs(5);

/// Returns once the caller could no longer open the stream.
pub async fn until_barred(gateway: Arc<Gateway>, caller: Caller, api: Arc<Api>) -> Failure {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let key = caller.key().map_or(Ok(()), |key| key.check_valid(None, &gateway.clock));
        if let Err(reason) = key.and(caller.check_account()).and(caller.check_api(&api.id)) {
            return reason.into();
        }
    }
}

/// Waits for the cancellation of one request.
#[derive(Clone)]
pub struct Cancellation {
    pub gateway: Arc<Gateway>,
    pub request: Arc<OpenRequest>,
    /// How to reach the session's server.
    pub pool: Arc<ConnectionPool>,
    pub node: Arc<Node>,
    pub headers: HeaderMap,
}

impl Cancellation {
    pub async fn wait(self) -> Failure {
        let is_told = tokio::select! {
            () = self.request.cancelled.notified() => true,
            () = self.in_store() => false,
        };
        if self.request.is_answered() {
            return std::future::pending().await;
        }
        if !is_told {
            tokio::spawn(tokio::time::timeout(TELLING_TIME_MAX, self.tell_server()));
        }
        Reason::InvocationCancelled.into()
    }

    /// Another node leaves a cancellation there, since it does not know the id that the server does.
    async fn in_store(&self) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let key = self.request.key.clone();
            let look = self.gateway.off_thread(move |it| it.store.cancelled_at(&key));
            if self.gateway.ledger.is_in_touch()
                && look.await.is_ok_and(|at| at >= Some(self.request.ticket.at))
            {
                return;
            }
        }
    }

    async fn tell_server(mut self) -> pingora::Result<()> {
        self.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        self.headers
            .insert(ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
        let id = self.request.ticket.to_json();
        let body = format!(
            r#"{{"jsonrpc":"2.0","method":"notifications/cancelled","params":{{"requestId":{id}}}}}"#
        );
        let (stream, _) = self.pool.get(&self.node.peer(false)).await?;
        let target = self.node.target.join("", None);
        self.node
            .request(stream, Method::POST, &target, &self.headers, body.as_bytes())
            .await
            .map(drop)
    }
}

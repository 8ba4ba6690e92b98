//! What is known about one call, as it passes from hook to hook.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use serde_json::value::RawValue;

use super::cors::CorsGrant;
use super::forward::Forward;
use super::request_body::UploadClock;
use crate::auth::Caller;
use crate::base::request_id::RequestId;
use crate::catalog::Api;
use crate::domain::{Money, Tokens};
use crate::downstream::{Barrier, CURRENT, Connection, OpenCall};
use crate::errors::{Dialect, Failure, Reason};
use crate::ledger::Receipt;

pub struct Call {
    pub connection: OpenCall,
    /// The clock's uptime when the request head had been read.
    pub started: Duration,
    pub id: RequestId,
    pub client: IpAddr,
    /// The connection is from one of `trusted_proxies`.
    pub is_proxied: bool,
    /// The WebSocket subprotocol in which the key came.
    pub key_subprotocol: Option<Box<HeaderValue>>,
    pub dialect: Dialect,
    /// Set once a refusal must be a JSON-RPC error, with the request's id if that is known.
    pub rpc_id: Option<Option<Box<RawValue>>>,
    pub security_headers: bool,
    pub cors: Option<CorsGrant>,
    pub api: Option<Arc<Api>>,
    pub caller: Option<Caller>,
    pub upload: UploadClock,
    /// Set once the call is admitted.
    pub forward: Option<Box<Forward>>,
    pub charged: Money,
    pub tokens: Option<Tokens>,
    /// The model's answer had no usage in a known format.
    pub usage_unreadable: bool,
    /// The model's answer was an error. Unlike a `failure`, that changes nothing that is sent.
    pub answer_failed: bool,
    /// A billable response was cut short, and not charged.
    pub is_free_cut: bool,
    pub failure: Option<Failure>,
}

impl Call {
    pub fn new(started: Duration) -> Self {
        let detached = |_| Arc::<Connection>::default().open_call();
        let connection = CURRENT.try_with(Connection::open_call).unwrap_or_else(detached);
        Self {
            client: connection.peer.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            connection,
            started,
            id: RequestId::default(),
            is_proxied: false,
            key_subprotocol: None,
            dialect: Dialect::default(),
            rpc_id: None,
            security_headers: false,
            cors: None,
            api: None,
            caller: None,
            upload: UploadClock::default(),
            forward: None,
            charged: Money::ZERO,
            tokens: None,
            usage_unreadable: false,
            answer_failed: false,
            is_free_cut: false,
            failure: None,
        }
    }

    pub fn paid(&mut self, receipt: Receipt) {
        self.charged = receipt.amount;
        if let Some(commit) = receipt.commit {
            self.connection.add_barrier(Barrier::Charged(commit));
        }
    }

    /// For the hooks that Pingora runs only after admission.
    pub fn forward(&mut self) -> Result<&mut Forward, Failure> {
        self.forward.as_deref_mut().ok_or_else(not_admitted)
    }
}

pub fn not_admitted() -> Failure {
    Failure::from(Reason::Internal).because("the call was never admitted")
}

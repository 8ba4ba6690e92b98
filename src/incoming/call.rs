//! What is known about one request, whichever route serves it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use serde_json::value::RawValue;

use super::cors::CorsGrant;
use super::upload_clock::UploadClock;
use crate::auth::Caller;
use crate::base::request_id::RequestId;
use crate::catalog::{Api, Catalog, Fact};
use crate::domain::Money;
use crate::downstream::{Barrier, CURRENT, Connection, OpenCall, forwarded};
use crate::errors::{Dialect, Failure};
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
    /// The query parameter in which it came, with its value.
    pub key_parameter: Option<Box<str>>,
    pub dialect: Dialect,
    /// Set once a refusal must be a JSON-RPC error, with the request's id if that is known.
    pub rpc_id: Option<Option<Box<RawValue>>>,
    pub security_headers: bool,
    pub cors: Option<CorsGrant>,
    pub api: Option<Arc<Api>>,
    pub caller: Option<Caller>,
    pub upload: UploadClock,
    pub charged: Money,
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
            key_parameter: None,
            dialect: Dialect::default(),
            rpc_id: None,
            security_headers: false,
            cors: None,
            api: None,
            caller: None,
            upload: UploadClock::default(),
            charged: Money::ZERO,
            failure: None,
        }
    }

    pub fn paid(&mut self, receipt: Receipt) {
        self.charged = receipt.amount;
        if let Some(commit) = receipt.commit {
            self.connection.add_barrier(Barrier::Charged(commit));
        }
    }

    /// The value of a placeholder.
    pub fn look_up(&self, fact: Fact) -> Option<String> {
        let caller = self.caller.as_ref()?;
        match fact {
            Fact::Account => caller.account().map(|account| account.name.to_string()),
            Fact::Key => caller.key().map(|key| key.id.to_string()),
            Fact::User => caller.user(),
            Fact::ClientIp => Some(self.client.to_string()),
        }
    }

    /// Notes what every answer to this request needs, a refusal included.
    pub fn note_request(&mut self, catalog: &Catalog, api: Option<&Arc<Api>>, request: &HeaderMap) {
        let cors = api.map_or(&catalog.cors, |api| &api.cors);
        self.id = RequestId::of(request);
        self.is_proxied = catalog.clients.trusts(self.client);
        if self.is_proxied {
            self.client = forwarded::address(self.client, request, &catalog.clients);
        }
        self.dialect = api.map_or(catalog.dialect, |api| api.dialect);
        self.security_headers = api.map_or(catalog.security_headers, |api| api.security_headers);
        self.cors = cors.as_ref().map(|cors| CorsGrant::new(cors, request));
        self.api = api.cloned();
    }
}

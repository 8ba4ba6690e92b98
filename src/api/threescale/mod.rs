//! 3scale's Service Management API, for proxies and plugins that only ask and report.
//!
//! An application is a key, its limits are ledger budgets, and `authrep` is the same admission and
//! settlement that a proxied call goes through.

mod authorize;
mod identify;
mod params;
mod report;
mod status;
mod timestamp;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use params::Params;
use pingora::http::RequestHeader;

use crate::auth::Caller;
use crate::catalog::{Api, Catalog, Operation};
use crate::errors::{Dialect, Failure, Reply};
use crate::gateway::Gateway;
use crate::ledger::{ChargeWriter, Receipt};

pub const BODY_BYTES_MAX: u64 = 8 * 1024 * 1024;
/// Shorter than any key that we issue, and too short to be worth hiding.
const SECRET_CHARS_MIN: usize = 16;

/// What the call's record needs to know.
#[derive(Default)]
pub struct CallFacts {
    pub api: Option<Arc<Api>>,
    pub caller: Option<Caller>,
    pub failure: Option<Failure>,
    pub receipt: Receipt,
}

pub struct Request<'a> {
    gateway: &'a Gateway,
    catalog: &'a Catalog,
    charge_writer: ChargeWriter<'a>,
    id: &'a str,
    operation: Operation,
    params: Params,
    options: Params,
    outcome: CallFacts,
}

impl<'a> Request<'a> {
    pub fn new(
        gateway: &'a Gateway,
        catalog: &'a Catalog,
        charge_writer: ChargeWriter<'a>,
        id: &'a str,
        operation: Operation,
    ) -> Self {
        let (params, options, outcome) = Default::default();
        Self { gateway, catalog, charge_writer, id, operation, params, options, outcome }
    }

    pub async fn serve(
        mut self,
        head: &RequestHeader,
        body: Bytes,
        client: IpAddr,
    ) -> (Reply, CallFacts) {
        let answered = self.answer(head, body, client).await;
        let mut reply = answered.unwrap_or_else(|failure| {
            self.outcome.failure.insert(failure).render(Dialect::ThreeScale, self.id)
        });
        if self.options.is_on("no_body") || self.params.is_on("no_body") {
            reply.body = Bytes::new();
        }
        (reply, self.outcome)
    }

    async fn answer(
        &mut self,
        head: &RequestHeader,
        body: Bytes,
        client: IpAddr,
    ) -> Result<Reply, Failure> {
        let method = if self.operation == Operation::Report { Method::POST } else { Method::GET };
        if head.method != method {
            return Err(Failure::method_not_allowed(&[method]));
        }
        self.options.add_encoded(
            head.headers.get("3scale-options").map_or(&[], |options| options.as_bytes()),
        )?;
        self.params.add_encoded(head.uri.query().unwrap_or_default().as_bytes())?;
        if self.operation == Operation::Report {
            self.params.add_form(&head.headers, body).await?;
        }
        // Only the service's credential is throttled: one proxy asks on behalf of many callers.
        let throttled = |failure| self.gateway.throttle(client, failure);
        let (api, service) = identify::service(self.catalog, &self.params).map_err(throttled)?;
        self.outcome.api = Some(api.clone());
        match self.operation {
            Operation::Report => report::answer(self, api, service).await,
            _ => authorize::answer(self, api, service).await,
        }
    }
}

/// The answer to `GET /status`, which APIcast and load balancers ask.
pub fn backend_status() -> Reply {
    let version = serde_json::json!({ "backend": env!("CARGO_PKG_VERSION") });
    Reply::json(200, &serde_json::json!({ "status": "ok", "version": version }))
}

/// What the ledger shows as a charge's endpoint: the metrics that were used.
fn endpoint_of(usage: &[(&str, &str)]) -> String {
    usage.iter().map(|(metric, _)| *metric).collect::<Vec<_>>().join(",")
}

/// The original repeats a wrong key in full, but a wrong key is often a right one with a typo.
fn masked(text: &str) -> String {
    if text.chars().count() < SECRET_CHARS_MIN {
        text.to_owned()
    } else {
        text.chars().take(4).chain("...".chars()).collect()
    }
}

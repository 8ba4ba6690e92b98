//! 3scale's Service Management API, for proxies and plugins that only ask and report.
//!
//! An application is a key, its limits are ledger budgets, and `authrep` is the same admission and
//! settlement that a proxied call goes through.

mod authorize;
mod identify;
mod params;
mod report;
mod service;
mod status;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use params::Params;
use pingora::http::RequestHeader;
pub use service::Service;

use crate::auth::Caller;
use crate::catalog::{Api, Catalog};
use crate::errors::{Dialect, Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::ledger::{Receipt, Till};

pub const BODY_BYTES_MAX: u64 = 1024 * 1024;
const QUOTED_BYTES_MAX: usize = 200;
/// Shorter than any key that we issue, and too short to be worth hiding.
const SECRET_CHARS_MIN: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Authorize { oauth: bool },
    Authrep { oauth: bool },
    Report,
}

impl Operation {
    pub fn at(path: &str) -> Option<Self> {
        Some(match path.strip_prefix("/transactions")? {
            "/authorize.xml" => Self::Authorize { oauth: false },
            "/authrep.xml" => Self::Authrep { oauth: false },
            "/oauth_authorize.xml" => Self::Authorize { oauth: true },
            "/oauth_authrep.xml" => Self::Authrep { oauth: true },
            ".xml" => Self::Report,
            _ => return None,
        })
    }

    fn is_oauth(self) -> bool {
        matches!(self, Self::Authorize { oauth: true } | Self::Authrep { oauth: true })
    }
}

/// What the call's record needs to know.
#[derive(Default)]
pub struct Outcome {
    pub api: Option<Arc<Api>>,
    pub caller: Option<Caller>,
    pub failure: Option<Failure>,
    pub receipt: Receipt,
}

pub struct Request<'a> {
    gateway: &'a Gateway,
    catalog: &'a Catalog,
    till: Till<'a>,
    id: &'a str,
    operation: Operation,
    params: Params,
    options: Params,
    outcome: Outcome,
}

impl<'a> Request<'a> {
    pub fn new(
        gateway: &'a Gateway,
        catalog: &'a Catalog,
        till: Till<'a>,
        id: &'a str,
        operation: Operation,
    ) -> Self {
        let (params, options, outcome) = Default::default();
        Self { gateway, catalog, till, id, operation, params, options, outcome }
    }

    pub async fn serve(
        mut self,
        head: &RequestHeader,
        body: Bytes,
        client: IpAddr,
    ) -> (Reply, Outcome) {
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

/// What the ledger shows as a charge's endpoint: the metrics that were used.
fn endpoint_of(usage: &[(&str, &str)]) -> String {
    usage.iter().map(|(metric, _)| *metric).collect::<Vec<_>>().join(",")
}

/// The original's usual wording: `metric "x" is invalid`.
fn quoting(reason: Reason, what: &str, text: &str) -> Failure {
    Failure::from(reason).saying(format!(r#"{what} "{}" is invalid"#, clip(text)))
}

fn clip(text: &str) -> &str {
    crate::text::clip(text, QUOTED_BYTES_MAX)
}

/// The original repeats a wrong key in full, but a wrong key is often a right one with a typo.
fn masked(text: &str) -> String {
    if text.chars().count() < SECRET_CHARS_MIN {
        text.to_owned()
    } else {
        text.chars().take(4).chain("...".chars()).collect()
    }
}

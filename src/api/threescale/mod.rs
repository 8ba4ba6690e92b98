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

use bytes::Bytes;
use http::Method;
use params::Params;
use pingora::http::RequestHeader;

use super::probes;
use crate::catalog::{Catalog, Operation};
use crate::errors::{Dialect, Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::incoming::body::Trust;
use crate::incoming::{Call, Incoming};
use crate::ledger::ChargeWriter;

const BODY_BYTES_MAX: u64 = 8 * 1024 * 1024;
/// Shorter than any key that we issue, and too short to be worth hiding.
const SECRET_CHARS_MIN: usize = 16;

struct Request<'a> {
    gateway: &'a Gateway,
    catalog: &'a Catalog,
    charge_writer: ChargeWriter<'a>,
    call: &'a mut Call,
    operation: Operation,
    params: Params,
    options: Params,
}

pub async fn serve(incoming: &mut Incoming<'_>, operation: Operation) -> Result<Reply, Failure> {
    incoming.call.dialect = Dialect::ThreeScale;
    let body = incoming.whole_body(BODY_BYTES_MAX, Trust::Unknown).await;
    let body = body.map_err(|failure| match failure.reason {
        Reason::BodyTooLarge => failure.saying("a request can have at most 8 MiB"),
        _ => failure,
    })?;
    let Incoming { worker, gateway, catalog, session, call, .. } = incoming;
    let (charge_writer, (params, options)) = (worker.charge_writer(), Default::default());
    let mut request = Request { gateway, catalog, charge_writer, call, operation, params, options };
    let mut reply = match request.answer(session.req_header(), body).await {
        Ok(reply) => reply,
        Err(failure) => request
            .call
            .failure
            .insert(failure)
            .render(Dialect::ThreeScale, request.call.id.as_str()),
    };
    if request.options.is_on("no_body") || request.params.is_on("no_body") {
        reply.body = Bytes::new();
    }
    Ok(reply)
}

impl Request<'_> {
    async fn answer(&mut self, head: &RequestHeader, body: Bytes) -> Result<Reply, Failure> {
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
        let throttled = |failure| self.gateway.throttle(self.call.client, failure);
        let (api, service) = identify::service(self.catalog, &self.params).map_err(throttled)?;
        self.call.api = Some(api.clone());
        match self.operation {
            Operation::Report => report::answer(self, api, service).await,
            _ => authorize::answer(self, api, service).await,
        }
    }
}

/// The answer to `GET /status`, which APIcast and load balancers ask.
pub fn backend_status(request: &Incoming<'_>) -> Result<Reply, Failure> {
    request.require(&probes::METHODS)?;
    let version = serde_json::json!({ "backend": env!("CARGO_PKG_VERSION") });
    Ok(Reply::json(200, &serde_json::json!({ "status": "ok", "version": version })))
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

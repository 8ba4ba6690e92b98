//! What a request asks for, as plain data.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use crate::catalog::{Api, Endpoint, Provider, RenderedPath};
use crate::domain::Cost;

/// It begins as a flat call's, and the API's kind changes what differs.
pub struct Selection {
    pub api: Arc<Api>,
    /// Positions among the API's endpoints and providers.
    pub endpoint: usize,
    pub provider: usize,
    pub cost_max: Cost,
    /// Whether it is paced apart from the caller's own limits, since it buys nothing.
    pub buys_nothing: bool,
    /// What the ledger shows in place of the endpoint's id.
    pub label: Option<String>,
    pub model: Option<String>,
    /// For the log: what the request asked for and the provider is not sent.
    pub left_out: Option<String>,

    /// The one address that can serve it.
    pub address: Option<SocketAddr>,
    /// Where in the request's path the part that goes upstream begins.
    pub rest_at: usize,
    /// What goes upstream in place of that part: the endpoint's `upstream_path`, or else the kind's.
    pub rendered_path: Option<Box<RenderedPath>>,
    pub path: Option<String>,
    /// What the kind sets on the upstream's request.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// The price is read from the answer's body, so the caller may not ask for a part of that.
    pub needs_whole_answer: bool,
    /// In place of the API's `timeout`, once an event stream has begun.
    pub stream_silence_max: Option<Duration>,
    /// How long to read on after a hang-up, if the caller could still collect the answer elsewhere.
    pub collection_wait: Option<Duration>,
}

impl Selection {
    pub fn flat(api: &Arc<Api>, endpoint: usize, rest_at: usize) -> Self {
        Self {
            api: api.clone(),
            endpoint,
            provider: 0,
            cost_max: api.endpoints[endpoint].cost_of(api.endpoints[endpoint].units_max()),
            buys_nothing: false,
            label: None,
            model: None,
            left_out: None,
            address: None,
            rest_at,
            rendered_path: None,
            path: None,
            headers: Vec::new(),
            needs_whole_answer: false,
            stream_silence_max: None,
            collection_wait: None,
        }
    }

    pub fn provider(&self) -> &Provider {
        &self.api.providers[self.provider]
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.api.endpoints[self.endpoint]
    }

    /// What the ledger and the log call the thing that is bought.
    pub fn label(&self) -> &str {
        self.label.as_deref().unwrap_or(&self.endpoint().id)
    }
}

//! What a request asks for, as plain data.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::{RequestBody, SessionAnswer};
use crate::catalog::{Api, Endpoint, Provider, RenderedPath};
use crate::config::AfterHangUp;
use crate::domain::Cost;
use crate::errors::Failure;
use crate::incoming::Call;
use crate::protocols::metering::Model;
use crate::protocols::metering::renaming::NamedBody;

/// It begins as a flat call's, and the API's kind changes what differs.
pub struct Selection {
    pub api: Arc<Api>,
    /// Its position among the API's endpoints.
    pub endpoint: usize,
    pub cost_max: Cost,
    /// Whether it is paced apart from the caller's own limits, since it buys nothing.
    pub buys_nothing: bool,
    /// Whether it is a free stream that waits for notifications, and so may stay open for a day.
    pub is_listening: bool,
    /// What the ledger shows in place of the endpoint's id.
    pub label: Option<String>,
    pub model: Option<Arc<Model>>,
    /// Which of the model's sources is being tried.
    pub source: usize,
    /// Kept until the response begins, if some provider has another name for the model.
    pub named_body: Option<Box<NamedBody>>,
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
    /// For a message in an MCP session.
    pub session_answer: Option<Box<SessionAnswer>>,
    /// For an answer that its provider bills whether or not anyone reads it.
    pub after_hang_up: Option<AfterHangUp>,
}

impl Selection {
    pub fn flat(api: &Arc<Api>, endpoint: usize, rest_at: usize) -> Self {
        Self {
            api: api.clone(),
            endpoint,
            cost_max: api.endpoints[endpoint].cost_of(api.endpoints[endpoint].units_max()),
            buys_nothing: false,
            is_listening: false,
            label: None,
            model: None,
            source: 0,
            named_body: None,
            left_out: None,
            address: None,
            rest_at,
            rendered_path: None,
            path: None,
            headers: Vec::new(),
            needs_whole_answer: false,
            stream_silence_max: None,
            session_answer: None,
            after_hang_up: None,
        }
    }

    pub fn provider(&self) -> &Provider {
        self.provider_at(self.source)
    }

    pub fn provider_at(&self, source: usize) -> &Provider {
        &self.api.providers[self.model.as_ref().map_or(0, |model| model.sources[source].provider)]
    }

    /// How many providers the call may go to.
    pub fn source_count(&self) -> usize {
        let model = self.model.as_ref().filter(|_| !self.api.failover.is_empty());
        model.map_or(1, |model| model.sources.len())
    }

    /// The provider's own name for the model, if that is another.
    pub fn upstream_model(&self) -> Option<&str> {
        self.model.as_ref()?.sources[self.source].name.as_deref()
    }

    /// Makes `body` the one that the provider is to get.
    pub fn name_model_in(&self, body: &mut RequestBody) {
        if let Some(named) = &self.named_body {
            *body = RequestBody::Whole(named.naming(self.upstream_model()));
        }
    }

    /// The endpoint's `upstream_path` for a model of this name.
    pub fn render_path(
        &self,
        call: &Call,
        model: Option<&str>,
        query: Option<&str>,
    ) -> Result<Option<RenderedPath>, Failure> {
        let look_up = |fact| match fact {
            Some(fact) => call.look_up(fact),
            None => model.map(str::to_owned),
        };
        self.endpoint().upstream_path.as_ref().map(|it| it.render(look_up, query)).transpose()
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.api.endpoints[self.endpoint]
    }

    /// The model, or what an MCP message buys.
    pub fn subject(&self) -> Option<&str> {
        let bought = self.api.mcp.as_ref().map(|_| self.label.as_deref().unwrap_or_default());
        self.model.as_ref().map(|model| &*model.name).or(bought)
    }

    /// What the ledger and the log call the thing that is bought.
    pub fn label(&self) -> &str {
        self.label.as_deref().unwrap_or(&self.endpoint().id)
    }
}

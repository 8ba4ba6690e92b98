//! What differs between kinds of API, behind [`ApiKind`].
//!
//! A flat call, which has one price whatever it says, has no kind and runs none of this.

mod bridged;
mod mcp;
mod models;
mod tokens;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
pub use models::check_rendered;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora_proxy::Session;

use super::incoming::Incoming;
use crate::auth::Caller;
use crate::catalog::Api;
use crate::domain::{Cost, Money};
use crate::downstream::Connection;
use crate::errors::{Failure, Reply};
use crate::protocols::bridge::Resource;
use crate::protocols::metering::Reading;
use crate::protocols::path::Readings;

/// One call whose price depends on what it says. `price` is always its endpoint's flat price.
pub trait ApiKind: Send + Sync {
    // What is asked for, and the most that it can cost.

    fn model(&self) -> &str;
    /// The position of the provider that serves it.
    fn provider(&self) -> usize;
    fn cost_max(&self, price: Money) -> Cost;
    /// Whether it is paced apart from the caller's own limits, since it buys nothing.
    fn is_free(&self) -> bool {
        false
    }
    /// The one address that can serve it.
    fn address(&self) -> Option<SocketAddr> {
        None
    }
    /// For the log: what the request asked for and the provider is not sent.
    fn left_out(&self) -> Option<&str> {
        None
    }

    // What to do with the request, and with each piece of the answer.

    /// What goes upstream in place of the caller's path.
    fn rewrite_path(&self, _path: &str) -> Option<String> {
        None
    }
    fn on_request_head(&self, head: &mut RequestHeader) -> pingora::Result<()>;
    fn on_response_head(
        &mut self,
        head: &mut ResponseHeader,
        facts: HeadFacts,
    ) -> pingora::Result<()>;
    /// Runs before the call is settled. An error makes the call free and ends it.
    fn on_piece(&mut self, piece: &mut Option<Bytes>, end: bool) -> Result<(), Failure>;
    /// Runs after the call is settled, if this piece is the last. It can put output in `piece`.
    fn after_piece(&mut self, _piece: &mut Option<Bytes>, _end: bool, _caller: &Connection) {}
    /// The bytes that tell the caller of a failure after the head, if the format has a way to.
    fn break_off(&mut self, _failure: &Failure) -> Option<Bytes> {
        None
    }

    /// In place of the API's `timeout`, once the answer has begun.
    fn silence_max(&self) -> Option<Duration> {
        None
    }
    /// Returns how long to read on, if the caller could still collect the answer elsewhere.
    fn on_hang_up(&mut self) -> Option<Duration> {
        None
    }

    // What was used.

    /// Whether what was bought has passed, although the response may go on.
    fn is_answered(&self) -> bool {
        false
    }
    /// False if the answer is no failure, and yet nothing to pay for.
    fn is_for_sale(&self) -> bool {
        true
    }
    /// Whether the caller can get the answer even if it was never sent.
    fn is_collectable(&self) -> bool {
        false
    }
    /// Whether the part of the answer that has passed is worth paying for by itself.
    fn is_divisible(&self) -> bool;
    /// What the ledger shows in place of the endpoint's id.
    fn label(&self) -> Option<&str> {
        None
    }

    /// Whether the answer is finished, and only the report of its usage is still to come.
    fn awaits_report(&self) -> bool;
    /// Whether the answer had a successful status and an error for a body.
    fn has_failed(&self) -> bool;
    /// `None` if it costs just what was reserved.
    fn usage(&self, price: Money, is_complete: bool) -> Option<Reading<'_>>;
}

#[derive(Clone, Copy)]
pub struct HeadFacts {
    pub is_billable: bool,
    pub has_body: bool,
    pub address: SocketAddr,
}

/// What a request is for, as far as its head tells.
#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Flat,
    Free(Free),
    Priced(Priced),
}

/// A request that Tollgate answers by itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Free {
    Models,
    StoredResponse,
}

/// A request whose body must be read to price it.
#[derive(Clone, Copy, PartialEq)]
pub enum Priced {
    Tokens,
    Bridged,
    Mcp,
}

impl Intent {
    pub fn of(
        api: &Api,
        session: &Session,
        rest_at: usize,
        path: &Readings<'_>,
        has_body: bool,
    ) -> Self {
        if api.models.is_empty() {
            return if api.mcp.is_some() { Self::Priced(Priced::Mcp) } else { Self::Flat };
        }
        let request = session.req_header();
        let rest = request.uri.path().get(rest_at..).filter(|_| api.bridges_responses);
        match rest.and_then(Resource::of) {
            _ if models::lists_models(&request.method, path) => Self::Free(Free::Models),
            Some(Resource::Response(_)) => Self::Free(Free::StoredResponse),
            Some(Resource::Responses) if request.method == Method::POST => {
                Self::Priced(Priced::Bridged)
            }
            _ if tokens::is_metered(api, session, path, has_body) => Self::Priced(Priced::Tokens),
            _ => Self::Flat,
        }
    }

    /// Any key may list the models that it may use.
    pub fn is_scoped_by_endpoint(self) -> bool {
        self != Self::Free(Free::Models)
    }
}

impl Free {
    pub async fn answer(
        self,
        request: &mut Incoming<'_>,
        api: &Api,
        caller: &Caller,
        rest_at: usize,
    ) -> Result<Reply, Failure> {
        match self {
            Self::Models => {
                Ok(models::describe_models(api, caller, &request.upstream_path(rest_at)?)?)
            }
            Self::StoredResponse => {
                bridged::serve_stored(request.gateway, caller, request.session.req_header()).await
            }
        }
    }
}

impl Priced {
    /// Reads the request's body, and may replace it.
    pub async fn read(
        self,
        request: &mut Incoming<'_>,
        api: &Arc<Api>,
        caller: &Caller,
        rest_at: usize,
    ) -> Result<Box<dyn ApiKind>, Failure> {
        Ok(match self {
            Self::Tokens => {
                let (target, body) = tokens::read_request(request, api, rest_at).await?;
                Box::new(tokens::TokenCall::read(request, api, caller, target, body).await?)
            }
            Self::Bridged => {
                let (target, body) = tokens::read_request(request, api, rest_at).await?;
                Box::new(bridged::BridgedCall::read(request, api, caller, target, body).await?)
            }
            Self::Mcp => Box::new(mcp::McpCall::read(request, api, caller, rest_at).await?),
        })
    }
}

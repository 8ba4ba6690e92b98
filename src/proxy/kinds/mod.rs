//! What differs between kinds of API.
//!
//! A kind reads its request, changes the [`Selection`] to what that asks for, and returns a [`Watcher`]
//! of the answer. A flat call, which has one price whatever it says, has no kind and runs none of this.

mod bridged;
mod listing;
mod mcp;
mod mcp_endings;
mod mcp_ids;
mod models;
mod reported;
mod tokens;

use http::Method;
pub use listing::check_listed;
pub use models::check_rendered;

use super::forward::{Selection, Watcher};
use crate::api::models::lists_models;
use crate::auth::Caller;
use crate::catalog::Candidates;
use crate::errors::Failure;
use crate::incoming::Incoming;
use crate::protocols::bridge::Resource;

/// What a request is for, as far as its head tells.
#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Flat,
    Priced(Kind),
    /// Tollgate answers these two by itself.
    Models,
    StoredResponse,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Reported,
    Tokens,
    Bridged,
    Mcp,
}

impl Intent {
    pub fn of(
        request: &mut Incoming<'_>,
        selection: &Selection,
        candidates: &Candidates<'_>,
    ) -> Result<Self, Failure> {
        let (api, rest_at) = (&selection.api, selection.rest_at);
        let by_the_unit = match selection.endpoint().unit_source() {
            Some(_) => Self::Priced(Kind::Reported),
            None => Self::Flat,
        };
        if api.models.is_empty() {
            return Ok(if api.mcp.is_some() { Self::Priced(Kind::Mcp) } else { by_the_unit });
        }
        let has_body = !request.session.is_body_empty();
        let path = request.upstream_path(rest_at)?;
        let method = &request.session.req_header().method;
        let resource =
            if api.bridges_responses { Resource::of(request.path_from(rest_at)) } else { None };
        Ok(match resource {
            _ if lists_models(api, method, &path) => Self::Models,
            Some(Resource::Response(_)) => Self::StoredResponse,
            Some(Resource::Responses) if method == Method::POST => Self::Priced(Kind::Bridged),
            _ if tokens::is_metered(api, request.session, candidates, has_body) => {
                Self::Priced(Kind::Tokens)
            }
            _ => by_the_unit,
        })
    }
}

impl Kind {
    /// Reads the request's body, and may replace it.
    pub async fn read(
        self,
        request: &mut Incoming<'_>,
        caller: &Caller,
        selection: &mut Selection,
    ) -> Result<Box<dyn Watcher>, Failure> {
        Ok(match self {
            Self::Reported => Box::new(reported::read(request, selection)),
            Self::Tokens => Box::new(tokens::read(request, caller, selection).await?),
            Self::Bridged => Box::new(bridged::read(request, caller, selection).await?),
            Self::Mcp => Box::new(mcp::read(request, caller, selection).await?),
        })
    }
}

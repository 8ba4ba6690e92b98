//! Where a request path leads. Tollgate's own routes, but for its probes, come before any prefix.

use std::cmp::Reverse;
use std::sync::Arc;

use super::{Api, Catalog};
use crate::protocols::path::{Readings, is_under};

pub(super) const CALL_PREFIX: &str = "/v1/call/";
pub(super) const RESOURCE_PREFIX: &str = "/.well-known/oauth-protected-resource";
const LEGACY_PREFIX: &str = "/api/gateway/";
const BILLING_PREFIX: &str = "/api/billing/";
const AGENTS_PREFIX: &str = "/api/v1/internal/bridge/";
const STATEMENT_PATH: &str = "/v1/account";
const TOP_UPS_PATH: &str = "/v1/account/top-ups";

pub enum Route<'c> {
    /// From `rest_at`, the path is empty or starts with `/`, and goes upstream.
    Api {
        api: &'c Arc<Api>,
        rest_at: usize,
    },
    Legacy {
        api: Option<&'c Arc<Api>>,
        id_chars: usize,
    },
    UnknownApi,
    /// Spelt so that it is under one prefix, and an upstream could take it for a longer one.
    Ambiguous(&'c Arc<Api>),
    /// What an OAuth client must know of this API.
    ResourceMetadata(&'c Arc<Api>),
    Statement,
    TopUp,
    Deduct,
    /// The request id is the path from `id_at`.
    Deduction {
        id_at: usize,
    },
    /// The MCP tools over REST. The operation is the path from `rest_at`.
    Agents {
        rest_at: usize,
    },
    ThreeScale(Operation),
    ThreeScaleStatus,
    Health,
    Readiness,
    Nowhere,
}

/// One of the routes of 3scale's API.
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

    pub fn is_oauth(self) -> bool {
        matches!(self, Self::Authorize { oauth: true } | Self::Authrep { oauth: true })
    }
}

impl<'c> Route<'c> {
    pub fn api(&self) -> Option<&'c Arc<Api>> {
        match *self {
            Self::Api { api, .. } | Self::Ambiguous(api) => Some(api),
            Self::Legacy { api, .. } => api,
            _ => None,
        }
    }
}

/// The `path_prefix`es, longest first.
#[derive(Default)]
pub struct Prefixes(Vec<Prefix>);

struct Prefix {
    /// Without a `/` at the end, so the root is empty.
    path: String,
    loose: Vec<u8>,
    strip: bool,
    api: Arc<Api>,
}

impl Prefixes {
    pub fn add(&mut self, prefix: &str, strip: bool, api: &Arc<Api>) -> Result<(), String> {
        let path = prefix.trim_end_matches('/');
        let plain = prefix.starts_with('/')
            && !path.contains("//")
            && path.chars().all(|c| c.is_ascii_alphanumeric() || "/-_.~".contains(c));
        let readings = Readings::of(path)
            .filter(|_| plain)
            .ok_or("a prefix starts with `/` and has only letters, digits and `/-_.~`")?;
        if [CALL_PREFIX, LEGACY_PREFIX, BILLING_PREFIX, STATEMENT_PATH]
            .iter()
            .any(|own| is_under(path.as_bytes(), own.trim_end_matches('/').as_bytes()))
        {
            return Err(format!("`{prefix}` is one of Tollgate's own routes"));
        }
        if let Some(twin) = self.0.iter().find(|other| *other.loose == *readings.loose) {
            return Err(format!("the API `{}` has this prefix already", twin.api.slug));
        }
        self.0.push(Prefix {
            path: path.into(),
            loose: readings.loose.into(),
            strip,
            api: api.clone(),
        });
        self.0.sort_by_key(|prefix| Reverse(prefix.path.len()));
        Ok(())
    }

    fn route(&self, path: &str) -> Option<Route<'_>> {
        let position =
            self.0.iter().position(|prefix| is_under(path.as_bytes(), prefix.path.as_bytes()))?;
        let (longer, Prefix { path: prefix, strip, api, .. }) =
            (&self.0[..position], &self.0[position]);
        let could_mean =
            |readings: Readings<'_>| longer.iter().any(|other| readings.may_be_under(&other.loose));
        if !longer.is_empty() && Readings::of(path).is_some_and(could_mean) {
            return Some(Route::Ambiguous(api));
        }
        Some(Route::Api { api, rest_at: if *strip { prefix.len() } else { 0 } })
    }
}

impl Catalog {
    pub fn route(&self, path: &str) -> Route<'_> {
        let proxied = |name| self.api(name).filter(|api| api.has_upstream());
        if let Some(call) = path.strip_prefix(CALL_PREFIX) {
            let name = call.split('/').next().unwrap_or(call);
            return proxied(name).map_or(Route::UnknownApi, |api| Route::Api {
                api,
                rest_at: CALL_PREFIX.len() + name.len(),
            });
        }
        let resource =
            path.strip_prefix(RESOURCE_PREFIX).and_then(|it| it.strip_prefix(CALL_PREFIX));
        let resource = resource.and_then(|name| self.api(name.trim_end_matches('/')));
        if let Some(api) = resource.filter(|api| api.auth.oauth) {
            return Route::ResourceMetadata(api);
        }
        if path == STATEMENT_PATH {
            return Route::Statement;
        }
        if path == TOP_UPS_PATH && self.portal.as_ref().is_some_and(|it| it.takes_payments()) {
            return Route::TopUp;
        }
        match path.strip_prefix(BILLING_PREFIX).map(|rest| (rest, rest.strip_prefix("request/"))) {
            Some(("deduct", _)) => return Route::Deduct,
            Some((_, Some(id))) => return Route::Deduction { id_at: path.len() - id.len() },
            _ => {}
        }
        if let Some(id) =
            path.strip_prefix(LEGACY_PREFIX).filter(|id| !id.is_empty() && !id.contains('/'))
        {
            return Route::Legacy { api: proxied(id), id_chars: id.len() };
        }
        if path.starts_with(AGENTS_PREFIX) && self.apis.iter().any(|api| api.mcp.is_some()) {
            return Route::Agents { rest_at: AGENTS_PREFIX.len() };
        }
        let serves_3scale = || self.apis.iter().any(|api| api.service.is_some());
        match Operation::at(path).filter(|_| serves_3scale()) {
            Some(operation) => Route::ThreeScale(operation),
            None => self.prefixes.route(path).unwrap_or_else(|| match path {
                "/status" if serves_3scale() => Route::ThreeScaleStatus,
                "/health" => Route::Health,
                "/ready" => Route::Readiness,
                _ => Route::Nowhere,
            }),
        }
    }
}

impl Api {
    /// The path at which a caller reaches `rest` of the upstream's, given the `prefix` that it used.
    pub fn public_path(&self, prefix: &str, rest: &str) -> String {
        let path = rest.split(['?', '#']).next().unwrap_or(rest);
        let leads_here = match &self.kept_prefix {
            Some(kept) if prefix.is_empty() => is_under(path.as_bytes(), kept.as_bytes()),
            _ => !prefix.starts_with(LEGACY_PREFIX),
        };
        // With no prefix before them, `//` and `/\` would begin another host's name.
        let is_path = path.starts_with('/') && !path[1..].starts_with(['/', '\\']);
        if leads_here && (is_path || !prefix.is_empty()) {
            format!("{prefix}{rest}")
        } else {
            format!("{CALL_PREFIX}{}{rest}", self.slug)
        }
    }
}

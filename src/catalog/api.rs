//! One API for sale.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, Method, StatusCode};
use toml::Spanned;

use super::headers::passed_header;
use super::{Catalog, Cors, Endpoints, McpPrices, Provider, Service};
use crate::auth::AuthPolicy;
use crate::config::{
    AfterHangUp, ApiConfig, Config, ConfigError, ConfigFile, HistoryConfig, StatusRange, Unlisted,
    UpstreamErrors,
};
use crate::domain::Plans;
use crate::errors::{Dialect, Failure, Reason};
use crate::observe::ApiMetrics;
use crate::protocols::metering::Model;
use crate::upstream::{Node, Upstream};

/// Long enough for the report of an answer that had all but ended, and short enough that a caller who
/// stops a model does stop it.
const AFTER_HANG_UP: AfterHangUp = AfterHangUp::For(Duration::from_secs(2));

/// What `Allow` lists for an API that has no `methods`.
static USUAL_METHODS: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

pub struct Api {
    pub id: Box<str>,
    pub slug: Box<str>,
    pub dialect: Dialect,
    pub upstream_errors: UpstreamErrors,
    pub security_headers: bool,
    /// The caller's headers that go upstream although they would otherwise be removed.
    pub passed_headers: Vec<HeaderName>,
    pub rewrites_redirects: bool,
    /// What a rewritten absolute URL begins with. It may be empty.
    pub public_url: Box<str>,
    pub marks_private: bool,
    pub sends_cost_headers: bool,
    /// A `path_prefix` that stays in the upstream's path.
    pub kept_prefix: Option<Box<str>>,
    pub service: Option<Service>,
    pub auth: AuthPolicy,
    pub endpoints: Endpoints,
    /// Empty unless the API is billed by the token.
    pub models: Vec<Arc<Model>>,
    pub mcp: Option<McpPrices>,
    pub max_body_bytes: Option<u64>,
    pub deadline: Option<Duration>,
    pub cors: Option<Cors>,
    /// Never empty: the first is the API's own.
    pub providers: Vec<Provider>,
    /// The statuses on which a call goes elsewhere. Empty if it never does.
    pub failover: Vec<StatusRange>,
    pub unlisted: Option<Unlisted>,
    pub after_hang_up: AfterHangUp,
    pub requests_usage: bool,
    pub bridges_responses: bool,
    pub bridge_is_strict: bool,
    pub history: HistoryConfig,
    pub metrics: ApiMetrics,
    billable: Vec<StatusRange>,
    /// Empty allows all but TRACE.
    methods: Vec<Method>,
}

impl Api {
    pub fn build(
        api: &ApiConfig,
        auth: AuthPolicy,
        plans: &Plans,
        config: &Config,
        source: &ConfigFile,
        previous: Option<&Catalog>,
    ) -> Result<Self, ConfigError> {
        let (id, service) = (api.id(), Service::build(api, source)?);
        if api.own_upstream().is_none() && (service.is_none() || api.path_prefix.is_some()) {
            return Err(source.error(api.slug.span(), "missing field `upstream`"));
        }
        if let Some(bridge) = api.bridge.as_ref().filter(|_| api.models.is_empty()) {
            return Err(source.error(bridge.span(), "`bridge` needs at least one [[apis.models]]"));
        }
        let for_models = [
            ("request_usage", api.request_usage.as_ref().map(Spanned::span)),
            (
                "unlisted",
                api.unlisted.as_ref().filter(|_| api.protocol.is_none()).map(Spanned::span),
            ),
            ("after_hang_up", api.after_hang_up.as_ref().map(Spanned::span)),
        ];
        for (name, span) in for_models {
            if let Some(span) = span.filter(|_| api.models.is_empty()) {
                return Err(source.error(span, format!("`{name}` needs [[apis.models]]")));
            }
        }
        let previous =
            previous.and_then(|catalog| catalog.api(id)).map_or(&[][..], |it| &it.providers);
        let providers = Provider::build_all(api, &config.upstreams, source, previous)?;
        let provider_names: Vec<_> = providers.iter().map(|it| &*it.name).collect();
        let passed = |name: &Spanned<String>| {
            passed_header(name.get_ref()).map_err(|cause| source.error(name.span(), cause))
        };
        Ok(Self {
            id: id.into(),
            slug: api.slug.get_ref().0.as_str().into(),
            dialect: api.errors.unwrap_or(config.errors),
            // MCP clients choose a revision by the upstream's own 400, 404 and 405.
            upstream_errors: if api.protocol.is_none() {
                api.upstream_errors
            } else {
                UpstreamErrors::Pass
            },
            security_headers: api.security_headers.unwrap_or(config.security_headers),
            passed_headers: api.pass_headers.iter().map(passed).collect::<Result<_, _>>()?,
            rewrites_redirects: api.rewrite_redirects.unwrap_or(true),
            public_url: config
                .public_url
                .as_ref()
                .map_or("", |it| it.as_str().trim_end_matches('/'))
                .into(),
            marks_private: api.mark_private.unwrap_or(true),
            sends_cost_headers: api.cost_headers,
            kept_prefix: (api.path_prefix.as_ref().filter(|_| api.strip_prefix == Some(false)))
                .map(|prefix| prefix.get_ref().trim_end_matches('/').into()),
            service,
            auth,
            endpoints: Endpoints::build(api, plans.meter(api.meter()), source)?,
            models: Model::build_all(&api.models, &provider_names, source)?,
            mcp: McpPrices::build(api, source)?,
            max_body_bytes: api.max_body_bytes,
            deadline: api.deadline.map(|span| span.0),
            cors: api.cors.as_ref().or(config.cors.as_ref()).map(Cors::build),
            providers,
            failover: failover(api, source)?,
            unlisted: api.unlisted.as_ref().map(|it| *it.get_ref()),
            after_hang_up: api.after_hang_up.as_ref().map_or(AFTER_HANG_UP, |it| it.get_ref().0),
            requests_usage: api.request_usage.as_ref().is_some_and(|it| *it.get_ref()),
            bridges_responses: api.bridge.is_some(),
            bridge_is_strict: api.bridge_strict,
            history: api.history,
            metrics: ApiMetrics::new(id),
            billable: match &api.billable {
                Some(ranges) => ranges.0.iter().map(|range| range.0).collect(),
                None => vec![StatusRange::SUCCESS],
            },
            methods: api.allowed_methods(),
        })
    }

    pub fn has_upstream(&self) -> bool {
        !self.providers[0].upstream.settings.targets.is_empty()
    }

    pub fn upstreams(&self) -> impl Iterator<Item = &Arc<Upstream>> {
        self.providers.iter().map(|provider| &provider.upstream)
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.upstreams().flat_map(|upstream| upstream.nodes()).collect()
    }

    pub fn model(&self, name: &str) -> Option<&Arc<Model>> {
        self.models.iter().find(|model| *model.name == *name)
    }

    /// Finds a model by name, alias or `provider/name`. An alias is safe only where Tollgate writes
    /// the model's own name upstream, or where it is a deployment's name.
    pub fn model_known_as(&self, name: &str) -> Option<&Arc<Model>> {
        let means = |model: &&Arc<Model>| {
            let provider = &self.providers[model.sources[0].provider];
            model.aliases.iter().any(|alias| **alias == *name)
                || name.split_once('/') == Some((&provider.name, &model.name))
        };
        self.model(name).or_else(|| self.models.iter().find(means))
    }

    pub fn fails_over_on(&self, status: StatusCode) -> bool {
        self.failover.iter().any(|range| range.contains(status))
    }

    pub fn is_billable(&self, status: StatusCode) -> bool {
        let is_listed = |status| self.billable.iter().any(|range| range.contains(status));
        match status {
            StatusCode::SWITCHING_PROTOCOLS => true,
            // With `Range: bytes=0-`, a caller can turn any 200 into this.
            StatusCode::PARTIAL_CONTENT => is_listed(status) || is_listed(StatusCode::OK),
            _ => is_listed(status),
        }
    }

    pub fn check_method(&self, method: &Method) -> Result<(), Failure> {
        // An origin answers TRACE with the request it got, the operator's secret headers included.
        let is_listed =
            self.methods.contains(method) || (self.methods.is_empty() && method != Method::TRACE);
        let allowed = is_listed && method != Method::CONNECT;
        let listed = if self.methods.is_empty() { &USUAL_METHODS } else { &self.methods[..] };
        allowed.then_some(()).ok_or_else(|| Failure::method_not_allowed(listed))
    }

    pub fn check_body_size(&self, bytes: u64) -> Result<(), Failure> {
        match self.max_body_bytes {
            Some(limit) if bytes > limit => Err(Reason::BodyTooLarge.into()),
            _ => Ok(()),
        }
    }
}

fn failover(api: &ApiConfig, source: &ConfigFile) -> Result<Vec<StatusRange>, ConfigError> {
    let Some(listed) = &api.failover else { return Ok(Vec::new()) };
    let ranges: Vec<_> = listed.get_ref().0.iter().map(|range| range.0).collect();
    if !ranges.iter().all(|range| range.is_of_errors()) {
        return Err(
            source.error(listed.span(), r#"`failover` lists errors, such as "429" and "5xx""#)
        );
    }
    Ok(ranges)
}

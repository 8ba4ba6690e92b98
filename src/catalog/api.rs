//! One API for sale.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};

use super::{AddedHeader, Catalog, Cors, Endpoints, StatusRange};
use crate::auth::Door;
use crate::config::{ApiConfig, Config, ConfigError, Source, UpstreamErrors};
use crate::errors::{Dialect, Failure, Reason};
use crate::metering::Model;
use crate::observe::ApiMetrics;
use crate::threescale::Service;
use crate::upstream::{Upstream, UpstreamSettings};

pub struct Api {
    pub id: Box<str>,
    pub slug: Box<str>,
    pub dialect: Dialect,
    pub maps_errors: bool,
    pub security_headers: bool,
    pub service: Option<Service>,
    pub door: Door,
    pub endpoints: Endpoints,
    /// Empty unless the API is billed by the token.
    pub models: Vec<Arc<Model>>,
    pub max_body_bytes: Option<u64>,
    pub deadline: Option<Duration>,
    pub cors: Option<Cors>,
    pub headers: Vec<AddedHeader>,
    pub upstream: Arc<Upstream>,
    pub metrics: ApiMetrics,
    billable: Vec<StatusRange>,
    /// Empty allows all but TRACE.
    methods: Vec<Method>,
}

impl Api {
    pub fn build(
        api: &ApiConfig,
        door: Door,
        config: &Config,
        source: &Source,
        previous: Option<&Catalog>,
    ) -> Result<Self, ConfigError> {
        let (id, service) = (api.id(), Service::build(api, source)?);
        if api.upstream.is_none() && (service.is_none() || api.path_prefix.is_some()) {
            return Err(source.error(api.slug.span(), "missing field `upstream`"));
        }
        let settings = UpstreamSettings::build(id, api, &config.upstreams, source)?;
        // An upstream that a reload leaves as it was keeps its addresses, health and breakers.
        let unchanged = previous
            .and_then(|catalog| catalog.api(id))
            .filter(|api| api.upstream.settings == settings);
        let header = |(name, value): (&toml::Spanned<String>, &crate::config::Secret)| {
            AddedHeader::new(name.get_ref(), value.expose())
                .map_err(|cause| source.error(name.span(), cause))
        };
        let method = |method: &Method| method.as_str().to_ascii_uppercase().parse().ok();
        Ok(Self {
            id: id.into(),
            slug: api.slug.get_ref().0.as_str().into(),
            dialect: api.errors.unwrap_or(config.errors),
            maps_errors: api.upstream_errors == UpstreamErrors::Map,
            security_headers: api.security_headers,
            service,
            door,
            endpoints: Endpoints::build(api, source)?,
            models: Model::build_all(&api.models, source)?,
            max_body_bytes: api.max_body_bytes,
            deadline: api.deadline.map(|span| span.0),
            cors: api.cors.as_ref().or(config.cors.as_ref()).map(Cors::build),
            headers: api.headers.iter().map(header).collect::<Result<_, _>>()?,
            upstream: unchanged
                .map_or_else(|| Arc::new(Upstream::new(settings)), |api| api.upstream.clone()),
            metrics: ApiMetrics::new(id),
            billable: match &api.billable {
                Some(ranges) => ranges.0.iter().map(|range| range.0).collect(),
                None => vec![StatusRange::SUCCESS],
            },
            methods: api
                .methods
                .iter()
                .flat_map(|list| &list.0)
                .filter_map(|it| method(&it.0))
                .collect(),
        })
    }

    pub fn has_upstream(&self) -> bool {
        !self.upstream.settings.targets.is_empty()
    }

    pub fn is_billable(&self, status: StatusCode) -> bool {
        status == StatusCode::SWITCHING_PROTOCOLS
            || self.billable.iter().any(|range| range.contains(status))
    }

    pub fn check_method(&self, method: &Method) -> Result<(), Failure> {
        // An origin answers TRACE with the request it got, the operator's secret headers included.
        let allowed =
            (self.methods.is_empty() && method != Method::TRACE) || self.methods.contains(method);
        allowed.then_some(()).ok_or_else(|| Failure::method_not_allowed(&self.methods))
    }

    pub fn check_body_size(&self, bytes: u64) -> Result<(), Failure> {
        match self.max_body_bytes {
            Some(limit) if bytes > limit => Err(Reason::BodyTooLarge.into()),
            _ => Ok(()),
        }
    }
}

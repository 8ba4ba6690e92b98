//! Where an API's calls go: its own upstream, or another that some of its models name.

use std::sync::Arc;

use super::AddedHeader;
use crate::config::{
    ApiConfig, ConfigError, ConfigFile, Headers, OneOrMany, Parsed, Target, UpstreamsConfig,
};
use crate::observe::AttemptMetrics;
use crate::upstream::{Upstream, UpstreamSettings};

pub struct Provider {
    pub name: Box<str>,
    pub upstream: Arc<Upstream>,
    pub headers: Vec<AddedHeader>,
    /// Counted only for an API with `failover`.
    pub attempts: Option<AttemptMetrics>,
}

impl Provider {
    /// The first is the API's own, named by its slug.
    pub fn build_all(
        api: &ApiConfig,
        shared: &UpstreamsConfig,
        source: &ConfigFile,
        previous: &[Self],
    ) -> Result<Vec<Self>, ConfigError> {
        let build = |name: &str, targets: Option<&OneOrMany<Parsed<Target>>>, headers: &Headers| {
            let targets =
                targets.iter().flat_map(|list| &list.0).map(|target| target.0.clone()).collect();
            let headers = headers.iter().map(|(name, value)| {
                AddedHeader::new(name.get_ref(), value.expose())
                    .map_err(|cause| source.error(name.span(), cause))
            });
            let headers: Vec<_> = headers.collect::<Result<_, _>>()?;
            let settings = UpstreamSettings {
                probe_headers: headers.iter().filter_map(AddedHeader::without_caller).collect(),
                ..UpstreamSettings::build(api, targets, shared, source)?
            };
            // An upstream that a reload leaves as it was keeps its addresses, health and breakers.
            let unchanged = previous
                .iter()
                .filter(|it| it.upstream.settings == settings)
                .max_by_key(|it| *it.name == *name)
                .map(|it| &it.upstream);
            Ok(Self {
                name: name.into(),
                upstream: unchanged.cloned().unwrap_or_else(|| Arc::new(Upstream::new(settings))),
                headers,
                attempts: api.failover.is_some().then(|| AttemptMetrics::new(api.id(), name)),
            })
        };
        let (targets, headers) = api.own_upstream().unzip();
        let mut all: Vec<Self> =
            vec![build(&api.slug.get_ref().0, targets, headers.unwrap_or(&api.headers))?];
        for config in &api.providers {
            let name = config.name.get_ref().0.as_str();
            if all.iter().any(|other| *other.name == *name) {
                return Err(source.error(
                    config.name.span(),
                    format!("`{name}` is already the API's slug or another provider"),
                ));
            }
            all.push(build(name, Some(&config.upstream), &config.headers)?);
        }
        Ok(all)
    }
}

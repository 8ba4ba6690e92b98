//! What a path costs, and which responses are paid for.

use std::cmp::Reverse;
use std::sync::Arc;

use schemars::JsonSchema;
use toml::Spanned;

use super::template::PathTemplate;
use crate::config::{ApiConfig, ConfigError, ConfigFile, EndpointConfig};
use crate::domain::Money;
use crate::protocols::path::{Readings, is_under};

#[derive(Clone, Debug, serde::Serialize, JsonSchema)]
pub struct Endpoint {
    pub id: Box<str>,
    pub price: Money,
    #[serde(skip)]
    pub metered: bool,
    #[serde(skip)]
    path: Readings<'static>,
    #[serde(skip)]
    pub upstream_path: Option<Arc<PathTemplate>>,
}

/// An API's endpoints, most specific first. The last one matches every path.
#[derive(Clone, Debug, serde::Serialize, JsonSchema)]
pub struct Endpoints(Vec<Endpoint>);

impl Endpoints {
    pub fn build(api: &ApiConfig, source: &ConfigFile) -> Result<Self, ConfigError> {
        let mut endpoints: Vec<Endpoint> = Vec::new();
        let template = |text: &Option<Spanned<String>>| {
            let parse = |text: &Spanned<String>| {
                let parsed = PathTemplate::parse(text.get_ref(), !api.models.is_empty());
                parsed.map(Arc::new).map_err(|cause| source.error(text.span(), cause))
            };
            text.as_ref().map(parse).transpose()
        };
        let upstream_path = template(&api.upstream_path)?;
        for config in &api.endpoints {
            // An unmetered endpoint must not lead to the path at which tokens are sold.
            let inherited = upstream_path.clone().filter(|_| config.metered != Some(false));
            let own = template(&config.upstream_path)?;
            let endpoint = Endpoint::build(config, api.price, own.or(inherited))
                .map_err(|cause| source.error(config.path.span(), cause))?;
            if let Some(twin) =
                endpoints.iter().find(|it| it.id == endpoint.id || it.path == endpoint.path)
            {
                let cause = format!("the endpoint `{}` already has this id or path", twin.id);
                return Err(source.error(config.path.span(), cause));
            }
            endpoints.push(endpoint);
        }
        endpoints.push(Endpoint {
            id: "default".into(),
            price: api.price,
            metered: true,
            path: Readings::default(),
            upstream_path,
        });
        endpoints.sort_by_key(|endpoint| Reverse(endpoint.path.loose.len()));
        Ok(Self(endpoints))
    }

    /// Every endpoint that some upstream would take the path for, with its position. A plainly
    /// spelt path has exactly one.
    pub fn candidates<'a>(
        &'a self,
        path: &'a Readings<'_>,
    ) -> impl Iterator<Item = (usize, &'a Endpoint)> {
        let certain = self.0.iter().find(|endpoint| is_under(&path.strict, &endpoint.path.strict));
        let length_min = certain.map_or(0, |endpoint| endpoint.path.loose.len());
        let specific =
            self.0.iter().enumerate().take_while(move |(_, it)| it.path.loose.len() >= length_min);
        specific.filter(|(_, endpoint)| path.may_be_under(&endpoint.path.loose))
    }

    pub fn has(&self, id: &str) -> bool {
        self.0.iter().any(|endpoint| *endpoint.id == *id)
    }

    /// The position of the dearest candidate, so that no spelling is a discount.
    pub fn charged_for(&self, path: &Readings<'_>) -> usize {
        let dearest = self.candidates(path).min_by_key(|(_, endpoint)| Reverse(endpoint.price));
        dearest.map_or(self.0.len() - 1, |(position, _)| position)
    }
}

impl std::ops::Index<usize> for Endpoints {
    type Output = Endpoint;

    fn index(&self, position: usize) -> &Endpoint {
        &self.0[position]
    }
}

impl Endpoint {
    fn build(
        config: &EndpointConfig,
        api_price: Money,
        upstream_path: Option<Arc<PathTemplate>>,
    ) -> Result<Self, &'static str> {
        let text = config.path.get_ref();
        if !text.starts_with('/') || text.contains(['?', '#', '*']) || text.len() > 1024 {
            return Err(
                "an endpoint's path starts with `/`, has no `?`, `#` or `*`, and is at most 1,024 bytes",
            );
        }
        let path = Readings::of(text.trim_end_matches('/'))
            .ok_or("an endpoint's path has no `..` segment")?;
        let id = config.id.as_ref().map_or(text, |id| &id.get_ref().0);
        Ok(Self {
            id: id.as_str().into(),
            price: config.price.unwrap_or(api_price),
            metered: config.metered.unwrap_or(true),
            path: path.into_owned(),
            upstream_path,
        })
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;
    use proptest::prelude::*;

    use super::*;

    const PRICES: [(&str, i64); 5] = [("/a/b/a", 1), ("/a/b", 9), ("/a", 2), ("/b", 7), ("", 4)];

    /// The segments that an upstream with these habits takes a path to have.
    fn upstream_reading(
        path: &str,
        [decodes, merges, ignores_case, drops_parameters, splits_backslash]: [bool; 5],
    ) -> Vec<String> {
        let path = if decodes {
            percent_decode_str(path).decode_utf8_lossy()
        } else {
            path.replace("%61", "a").into()
        };
        let path = if ignores_case { path.to_lowercase() } else { path.into() };
        let segments = path.split(|c| c == '/' || (splits_backslash && c == '\\')).skip(1);
        let names = segments.map(|segment| {
            if drops_parameters { segment.split(';').next().unwrap() } else { segment }
        });
        names.filter(|name| !merges || !matches!(*name, "" | ".")).map(str::to_owned).collect()
    }

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(20_000))]

        #[test]
        fn fuzz_no_upstream_reads_a_path_as_dearer_than_it_was_charged(
            pieces in prop::collection::vec(prop::sample::select(&["/", "/", "/a", "/b", "a", "A", ".", "%2e", "%2F", "%61", "%25", "\\", ";", "%3b", "%", "%20"][..]), 0..7),
            habits: [bool; 5],
        ) {
            let endpoint = |(path, price): (&str, i64)| Endpoint { id: path.into(), price: Money::from_units(price), metered: true, upstream_path: None, path: Readings::of(path).unwrap().into_owned() };
            let (endpoints, path) = (Endpoints(PRICES.map(endpoint).into()), format!("/{}", pieces.concat()));
            if let Some(readings) = Readings::of(&path) {
                let segments = upstream_reading(&path, habits);
                prop_assert!(!segments.iter().any(|segment| segment == ".."), "{} climbs", path);
                let is_served_by = |prefix: &str| segments.starts_with(&prefix.split('/').skip(1).map(str::to_owned).collect::<Vec<_>>());
                let (_, owed) = PRICES.into_iter().find(|(prefix, _)| is_served_by(prefix)).unwrap();
                prop_assert!(endpoints[endpoints.charged_for(&readings)].price.units() >= owed, "{} is a discount", path);
            }
        }
    }
}

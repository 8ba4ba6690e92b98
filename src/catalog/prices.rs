//! What a path costs, and which responses are paid for.

use std::cmp::Reverse;
use std::str::FromStr;

use http::StatusCode;

use super::path::{Readings, is_under};
use crate::config::{ApiConfig, ConfigError, EndpointConfig, Source};
use crate::ledger::Money;

#[derive(Debug, serde::Serialize)]
pub struct Endpoint {
    pub id: Box<str>,
    pub price: Money,
    #[serde(skip)]
    path: Readings<'static>,
}

/// An API's endpoints, most specific first. The last one matches every path.
#[derive(Debug, serde::Serialize)]
pub struct Endpoints(Vec<Endpoint>);

impl Endpoints {
    pub fn build(api: &ApiConfig, source: &Source) -> Result<Self, ConfigError> {
        let mut endpoints: Vec<Endpoint> = Vec::new();
        for config in &api.endpoints {
            let endpoint = Endpoint::build(config, api.price)
                .map_err(|cause| source.error(config.path.span(), cause))?;
            if let Some(twin) =
                endpoints.iter().find(|it| it.id == endpoint.id || it.path == endpoint.path)
            {
                let cause = format!("the endpoint `{}` already has this id or path", twin.id);
                return Err(source.error(config.path.span(), cause));
            }
            endpoints.push(endpoint);
        }
        let everything = Readings { strict: Vec::new().into(), loose: Vec::new().into() };
        endpoints.push(Endpoint { id: "default".into(), price: api.price, path: everything });
        endpoints.sort_by_key(|endpoint| Reverse(endpoint.path.loose.len()));
        Ok(Self(endpoints))
    }

    /// Every endpoint that some upstream would take the path for, with its position. An honest
    /// path has one.
    pub fn candidates<'a>(
        &'a self,
        path: &'a Readings<'_>,
    ) -> impl Iterator<Item = (usize, &'a Endpoint)> {
        let certain = self.0.iter().find(|endpoint| is_under(&path.strict, &endpoint.path.strict));
        let length_min = certain.map_or(0, |endpoint| endpoint.path.loose.len());
        let specific =
            self.0.iter().enumerate().take_while(move |(_, it)| it.path.loose.len() >= length_min);
        specific.filter(|(_, endpoint)| is_under(&path.loose, &endpoint.path.loose))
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
    fn build(config: &EndpointConfig, api_price: Money) -> Result<Self, &'static str> {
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
            path: path.into_owned(),
        })
    }
}

/// A status such as `404`, or a class such as `2xx`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StatusRange(u16, u16);

impl StatusRange {
    pub const SUCCESS: Self = Self(200, 299);

    pub fn contains(self, status: StatusCode) -> bool {
        (self.0..=self.1).contains(&status.as_u16())
    }
}

impl FromStr for StatusRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bound = |digits: &str| {
            text.replace("xx", digits).parse().ok().filter(|it| (200..600).contains(it))
        };
        let (first, last) = bound("00")
            .zip(bound("99"))
            .ok_or("expected a status or a class, such as \"404\" or \"2xx\"")?;
        Ok(Self(first, last))
    }
}

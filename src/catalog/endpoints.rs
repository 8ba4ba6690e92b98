//! Which of an API's endpoints a request is charged as.
//!
//! Each endpoint fits a request for certain, maybe, or not at all. One that fits for certain rules out
//! those that it is a special case of. The request is charged as the dearest of the rest.

use std::cmp::Reverse;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use smallvec::SmallVec;

use super::Endpoint;
use crate::config::{ApiConfig, ConfigError, ConfigFile};
use crate::errors::{Failure, Reason};
use crate::protocols::conditions::{self, Parameters};
use crate::protocols::path::Readings;
use crate::protocols::pattern::Fit;

/// As they are listed, and then the usual one, which matches every request.
pub struct Endpoints(Vec<Endpoint>);

/// The endpoints that some upstream would take a request for.
pub struct Candidates<'a> {
    all: &'a [Endpoint],
    /// Their positions, and how well each fits.
    found: SmallVec<[(usize, Fit); 4]>,
}

impl Endpoints {
    /// `meter` is the API's, if some plan has tiers for it.
    pub fn build(
        api: &ApiConfig,
        meter: Option<Arc<str>>,
        source: &ConfigFile,
    ) -> Result<Self, ConfigError> {
        let (usual, mut endpoints) = (Endpoint::usual(api, meter, source)?, Vec::<Endpoint>::new());
        for config in &api.endpoints {
            let endpoint = usual.refined(api, config, source)?;
            let is_twin = |it: &&Endpoint| it.id == endpoint.id || it.is_twin_of(&endpoint);
            if let Some(twin) = endpoints.iter().find(is_twin) {
                let cause = format!("the endpoint `{}` already has this id or path", twin.id);
                return Err(source.error(config.path.span(), cause));
            }
            endpoints.push(endpoint);
        }
        endpoints.push(usual);
        Ok(Self(endpoints))
    }

    /// Goes by the path and the method. [`Candidates::apply_conditions`] does the rest.
    pub fn candidates(&self, path: &Readings<'_>, head: &Parts) -> Candidates<'_> {
        let mut found = SmallVec::new();
        for (position, Endpoint { pattern, methods, .. }) in self.0.iter().enumerate() {
            let mut fit = pattern.fit(path);
            if fit > Fit::No && !methods.is_empty() {
                let query = head.uri.query().unwrap_or_default();
                fit = fit.min(conditions::fit_method(methods, &head.method, &head.headers, query));
            }
            if fit > Fit::No {
                found.push((position, fit));
            }
        }
        Candidates { all: &self.0, found }
    }

    /// The longest path first.
    pub fn iter(&self) -> impl Iterator<Item = &Endpoint> {
        let mut all = Vec::from_iter(&self.0);
        all.sort_by_key(|endpoint| Reverse(endpoint.pattern.length()));
        all.into_iter()
    }

    /// Without the usual one.
    pub fn as_listed(&self) -> &[Endpoint] {
        &self.0[..self.0.len() - 1]
    }

    pub fn with_id(&self, id: &str) -> Option<&Endpoint> {
        self.0.iter().find(|endpoint| *endpoint.id == *id)
    }

    pub fn usual(&self) -> &Endpoint {
        &self.0[self.0.len() - 1]
    }
}

impl std::ops::Index<usize> for Endpoints {
    type Output = Endpoint;

    fn index(&self, position: usize) -> &Endpoint {
        &self.0[position]
    }
}

impl Candidates<'_> {
    pub fn have_conditions(&self) -> bool {
        self.found.iter().any(|&(position, _)| !self.all[position].conditions.is_empty())
    }

    /// Whether their conditions could depend on the body of a request with this head.
    pub fn need_body(&self, head: &Parts) -> bool {
        let mut all = self.found.iter().flat_map(|&(position, _)| &self.all[position].conditions);
        all.any(|it| it.is_on_json())
            || conditions::has_parameters(conditions::content_type(&head.headers))
    }

    /// Returns the work of applying the conditions, which owns all that it needs, so that another thread
    /// can do it for a large body. Its result is for [`Self::narrow`].
    pub fn apply_conditions(&self, head: &Parts, body: Bytes) -> impl FnOnce() -> Vec<Fit> + use<> {
        let query = head.uri.query().unwrap_or_default().to_owned();
        let content_type = conditions::content_type(&head.headers).to_owned();
        let sets: Vec<_> =
            self.found.iter().map(|&(at, _)| self.all[at].conditions.clone()).collect();
        move || {
            let request = Parameters::new(&query, &content_type, &body);
            let worst = sets.iter().map(|set| set.iter().map(|it| it.fit(&request)).min());
            worst.map(|fit| fit.unwrap_or(Fit::Yes)).collect()
        }
    }

    pub fn narrow(&mut self, fits: Vec<Fit>) {
        self.found.iter_mut().zip(fits).for_each(|((_, fit), other)| *fit = other.min(*fit));
        self.found.retain(|(_, fit)| *fit > Fit::No);
    }

    /// Drops the endpoints that are ruled out, and returns the position of the dearest that is left.
    pub fn choose(&mut self) -> Result<usize, Failure> {
        if let [(only, _)] = self.found[..] {
            return Ok(only);
        }
        let (all, mut certain) = (self.all, self.found.clone());
        certain.retain(|(_, fit)| *fit == Fit::Yes);
        self.found.retain(|(it, _)| !certain.iter().any(|&(at, _)| all[at].refines(&all[*it])));
        let is_dearest = |at: &usize| self.iter().all(|other| all[*at].covers(other));
        let dearest = self.found.iter().map(|&(position, _)| position).filter(is_dearest);
        let dearest = dearest.min_by_key(|&position| Reverse(all[position].pattern.length()));
        dearest.ok_or_else(|| {
            let ids: Vec<_> = self.iter().map(|endpoint| &*endpoint.id).collect();
            let message = format!("Bad request: it can be read as `{}`", ids.join("` or `"));
            Failure::from(Reason::EndpointAmbiguous).saying(message)
        })
    }

    /// Those that every upstream would take the request for.
    pub fn certain(&self) -> impl Iterator<Item = &Endpoint> {
        let certain = self.found.iter().filter(|(_, fit)| *fit == Fit::Yes);
        certain.map(|&(position, _)| &self.all[position])
    }

    pub fn iter(&self) -> impl Iterator<Item = &Endpoint> {
        self.found.iter().map(|&(position, _)| &self.all[position])
    }
}

#[cfg(test)]
mod tests {
    use once_cell::sync::Lazy;
    use percent_encoding::percent_decode_str;
    use proptest::prelude::*;

    use super::*;

    /// In the order in which an upstream's router tries them.
    const PRICES: [(&str, i64); 7] = [
        ("/a/b/a", 1),
        ("/a/b", 9),
        ("/a", 2),
        ("/b/{x}/a", 12),
        ("/b/{x}", 0),
        ("/b", 7),
        ("", 4),
    ];

    static ENDPOINTS: Lazy<Endpoints> = Lazy::new(|| {
        let table = |(path, price): &(&str, i64)| format!("{{ path = '{path}', price = {price} }}");
        let tables: Vec<_> = PRICES[..6].iter().map(table).collect();
        let text = format!("slug = 'a'\nprice = 4\nendpoints = [{}]", tables.join(","));
        let source = ConfigFile::read("/dev/null".as_ref()).unwrap();
        Endpoints::build(&toml::from_str(&text).unwrap(), None, &source).unwrap()
    });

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
            let (head, ()) = http::Request::new(()).into_parts();
            let path = format!("/{}", pieces.concat());
            if let Some(readings) = Readings::of(&path) {
                let segments = upstream_reading(&path, habits);
                prop_assert!(!segments.iter().any(|segment| segment == ".."), "{} climbs", path);
                let is_served_by = |prefix: &str| {
                    let fits = |(at, name): (usize, &str)| segments.get(at).is_some_and(|it| it == name || (name == "{x}" && !it.is_empty()));
                    prefix.split('/').skip(1).enumerate().all(fits)
                };
                let (_, owed) = PRICES.into_iter().find(|(prefix, _)| is_served_by(prefix)).unwrap();
                let charged = ENDPOINTS[ENDPOINTS.candidates(&readings, &head).choose().unwrap()].price;
                prop_assert!(charged >= owed.to_string().parse().unwrap(), "{} is a discount", path);
            }
        }
    }
}

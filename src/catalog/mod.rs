//! All that a reload can change, as one immutable snapshot. A call keeps the one it began with.

mod api;
mod cors;
mod headers;
mod path;
mod prices;

use std::sync::Arc;

pub use api::Api;
pub use cors::{Cors, Origin};
use foldhash::HashMap;
pub use headers::{AddedHeader, Fact};
pub use path::Readings;
pub use prices::{Endpoints, StatusRange};

use crate::config::{ClientsConfig, Config, ConfigError, Secret, Source};
use crate::errors::Dialect;

const CALL_PREFIX: &str = "/v1/call/";

pub struct Catalog {
    pub apis: Vec<Arc<Api>>,
    /// For requests that name no API.
    pub dialect: Dialect,
    pub cors: Option<Cors>,
    pub clients: ClientsConfig,
    pub admin_token: Secret,
    by_name: HashMap<Box<str>, Arc<Api>>,
}

/// Where a request path leads.
pub enum Route<'c, 'p> {
    /// `rest` is empty or starts with `/`.
    Api {
        api: &'c Arc<Api>,
        rest: &'p str,
    },
    UnknownApi,
    Nowhere,
}

impl<'c> Route<'c, '_> {
    pub fn api(&self) -> Option<&'c Arc<Api>> {
        if let Self::Api { api, .. } = self { Some(api) } else { None }
    }
}

impl Catalog {
    pub fn build(
        config: &Config,
        source: &Source,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let mut apis = Vec::new();
        let mut by_name = HashMap::<Box<str>, Arc<Api>>::default();
        for api_config in &config.apis {
            let api = Arc::new(Api::build(api_config, config, source, previous)?);
            for name in api_config.id.iter().chain([&api_config.slug]) {
                let text = name.get_ref().0.as_str();
                if by_name
                    .insert(text.into(), api.clone())
                    .is_some_and(|other| !Arc::ptr_eq(&other, &api))
                {
                    return Err(source.error(
                        name.span(),
                        format!("`{text}` is already the slug or id of another API"),
                    ));
                }
            }
            apis.push(api);
        }
        Ok(Self {
            apis,
            dialect: config.errors,
            cors: config.cors.as_ref().map(Cors::build),
            clients: config.clients.clone(),
            admin_token: config.admin.token.clone(),
            by_name,
        })
    }

    /// Starts DNS and health checks for the upstreams that are new.
    pub fn maintain_upstreams(&self) {
        self.apis.iter().for_each(|api| api.upstream.maintain());
    }

    pub fn api(&self, slug_or_id: &str) -> Option<&Arc<Api>> {
        self.by_name.get(slug_or_id)
    }

    pub fn route<'p>(&self, path: &'p str) -> Route<'_, 'p> {
        let Some(call) = path.strip_prefix(CALL_PREFIX) else { return Route::Nowhere };
        let (name, rest) = call.split_at(call.find('/').unwrap_or(call.len()));
        self.api(name).map_or(Route::UnknownApi, |api| Route::Api { api, rest })
    }
}

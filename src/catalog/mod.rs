//! All that a reload can change, as one immutable snapshot. A call keeps the one it began with.

mod api;
mod auth_policy;
mod cors;
mod endpoint;
mod endpoints;
mod headers;
mod mcp;
mod offer;
mod plans;
mod portal;
mod provider;
mod routes;
mod service;
mod template;
mod warnings;

use std::sync::Arc;

pub use api::Api;
pub use cors::Cors;
pub use endpoint::{Endpoint, EndpointView};
pub use endpoints::{Candidates, Endpoints};
use foldhash::HashMap;
pub use headers::{AddedHeader, Fact};
pub use mcp::McpPrices;
pub use offer::Offer;
pub use portal::{CALLBACK_PATH, Portal};
pub use provider::Provider;
use routes::Prefixes;
pub use routes::{Operation, Route};
pub use service::Service;
pub use template::RenderedPath;

use crate::auth::{AuthPolicy, Jwt};
use crate::config::{ClientsConfig, Config, ConfigError, ConfigFile, Secret, WebhookConfig};
use crate::domain::{Currency, Plans};
use crate::errors::{Dialect, Failure};
use crate::protocols::soroban::Chain;

pub struct Catalog {
    pub apis: Vec<Arc<Api>>,
    /// For requests that name no API.
    pub dialect: Dialect,
    pub security_headers: bool,
    pub cors: Option<Cors>,
    pub clients: ClientsConfig,
    pub admin_token: Secret,
    pub plans: Plans,
    pub webhook: Option<WebhookConfig>,
    pub chain: Option<Arc<Chain>>,
    pub currency: Option<Currency>,
    pub portal: Option<Arc<Portal>>,
    /// What `/v1/account` and the billing API accept: any key, or a token.
    pub account_auth: AuthPolicy,
    by_name: HashMap<Box<str>, Arc<Api>>,
    prefixes: Prefixes,
}

impl Catalog {
    pub fn build(
        config: &Config,
        source: &ConfigFile,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        config.clients.check(source)?;
        let previous_jwt = previous.and_then(|catalog| catalog.account_auth.jwt.as_deref());
        let jwt = config
            .jwt
            .as_ref()
            .map(|jwt| Jwt::build(jwt, source, previous_jwt))
            .transpose()?
            .map(Arc::new);
        let plans = plans::build(config, source)?;
        let (mut apis, mut prefixes) = (Vec::new(), Prefixes::default());
        let mut by_name = HashMap::<Box<str>, Arc<Api>>::default();
        for api_config in &config.apis {
            let auth = auth_policy::build(api_config, jwt.as_ref(), source)?;
            let api = Arc::new(Api::build(api_config, auth, &plans, config, source, previous)?);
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
            if let Some(prefix) = &api_config.path_prefix {
                let added =
                    prefixes.add(prefix.get_ref(), api_config.strip_prefix.unwrap_or(true), &api);
                added.map_err(|cause| source.error(prefix.span(), cause))?;
            }
            apis.push(api);
        }
        let portal = Portal::build(config, &apis, source)?.map(Arc::new);
        for (api, api_config) in apis.iter().zip(&config.apis).filter(|(api, _)| api.auth.oauth) {
            if !portal.iter().flat_map(|it| &it.offers).any(|offer| offer.id == api.id) {
                let span = api_config.auth.as_ref().map_or(api_config.slug.span(), |it| it.span());
                return Err(
                    source.error(span, "`oauth` needs a [portal] with this API in its `apis`")
                );
            }
        }
        Ok(Self {
            currency: config.currency(),
            portal,
            apis,
            dialect: config.errors,
            security_headers: config.security_headers,
            cors: config.cors.as_ref().map(Cors::build),
            clients: config.clients.clone(),
            admin_token: config.admin.token.clone(),
            plans,
            webhook: config.webhook.clone(),
            chain: config
                .soroban
                .as_ref()
                .map(|soroban| Chain::build(soroban, source))
                .transpose()?
                .map(Arc::new),
            account_auth: AuthPolicy {
                name: "".into(),
                plain_keys: true,
                takes_keys: true,
                oauth: false,
                key_places: None,
                jwt,
                scopes: Vec::new(),
                public: None,
            },
            by_name,
            prefixes,
        })
    }

    /// Starts the background work of whatever is new: DNS, health checks and fetching keys.
    pub fn maintain(&self) {
        self.account_auth.jwt.iter().for_each(|jwt| jwt.maintain());
        self.apis.iter().flat_map(|api| api.upstreams()).for_each(|upstream| upstream.maintain());
    }

    pub fn portal(&self) -> Result<Arc<Portal>, Failure> {
        self.portal.clone().ok_or_else(|| portal::not_configured("[portal]"))
    }

    pub fn api(&self, slug_or_id: &str) -> Option<&Arc<Api>> {
        self.by_name.get(slug_or_id)
    }
}

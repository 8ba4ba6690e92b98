//! From an API's `auth` setting to its [`AuthPolicy`].

use std::num::NonZeroU64;
use std::sync::Arc;

use crate::auth::{AuthPolicy, Jwt};
use crate::config::{ApiConfig, AuthMethod, ConfigError, ConfigFile, KeyPlace};
use crate::domain::{Layered, Limits, Money};

const PUBLIC_RPM: u64 = 60;

pub fn build(
    api: &ApiConfig,
    jwt: Option<&Arc<Jwt>>,
    source: &ConfigFile,
) -> Result<AuthPolicy, ConfigError> {
    let methods = api.auth.as_ref().map_or(&[AuthMethod::Key][..], |methods| &methods.get_ref().0);
    let error =
        |cause| source.error(api.auth.as_ref().map_or(api.slug.span(), toml::Spanned::span), cause);
    let allows = |method| methods.contains(&method);
    if allows(AuthMethod::Jwt) && jwt.is_none() {
        return Err(error("`jwt` needs a [jwt] table"));
    }
    if allows(AuthMethod::Oauth) && api.protocol.is_none() {
        return Err(error("`oauth` needs `protocol = \"mcp\"`"));
    }
    if !api.scopes.is_empty() && !allows(AuthMethod::Jwt) {
        return Err(error("`scopes` are required of tokens, so `auth` must include \"jwt\""));
    }
    let priced = api
        .endpoints
        .iter()
        .filter_map(|endpoint| endpoint.price)
        .chain([&api.tools, &api.prompts, &api.resources].into_iter().flatten().map(|it| it.price))
        .chain([api.price])
        .any(|price| price > Money::ZERO);
    if methods == [AuthMethod::Public] && priced {
        return Err(error("an anonymous caller has no balance: remove the price, or add \"key\""));
    }
    let public_limits = match &api.public_limits {
        Some(limits) if Layered::only(limits.get_ref()).has_quota() => {
            return Err(source.error(limits.span(), "an address can have rates but no quotas"));
        }
        Some(limits) => limits.get_ref().clone(),
        None => Limits { rpm: NonZeroU64::new(PUBLIC_RPM), ..Limits::default() },
    };
    Ok(AuthPolicy {
        name: api.id().into(),
        plain_keys: allows(AuthMethod::Key),
        takes_keys: allows(AuthMethod::Key) || allows(AuthMethod::Signed),
        oauth: allows(AuthMethod::Oauth),
        key_places: (api.key_in.as_ref())
            .map(|places| places.0.iter().map(|place| place.0.clone()).collect::<Vec<_>>())
            .filter(|places| *places != [KeyPlace::Header]),
        jwt: jwt.filter(|_| allows(AuthMethod::Jwt)).cloned(),
        scopes: api.scopes.clone(),
        public: allows(AuthMethod::Public).then(|| Arc::new(public_limits)),
    })
}

//! The shape of `[portal]` and `[stripe]`.

use std::num::NonZeroU32;

use http::Method;
use serde::Deserialize;
use toml::Spanned;

use super::{Listen, OneOrMany, Origin, Parsed, Secret, Span, WebUrl};
use crate::domain::Money;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PortalConfig {
    pub listen: Listen,
    pub url: Spanned<Parsed<Origin>>,
    pub name: Option<String>,
    pub api_url: Option<WebUrl>,
    pub apis: Option<Spanned<OneOrMany<String>>>,
    pub max_keys: Option<u16>,
    pub session_lifetime: Option<Span>,
    pub oidc: Option<OidcConfig>,
    pub signup: Option<Spanned<SignUpConfig>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OidcConfig {
    pub issuer: Spanned<WebUrl>,
    pub client_id: String,
    pub client_secret: Option<Secret>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SignUpConfig {
    pub plan: Option<Spanned<String>>,
    pub trial_credit: Money,
    pub per_hour: NonZeroU32,
    pub per_address_per_day: NonZeroU32,
}

impl Default for SignUpConfig {
    fn default() -> Self {
        Self {
            plan: None,
            trial_credit: Money::ZERO,
            per_hour: const { NonZeroU32::new(100).unwrap() },
            per_address_per_day: const { NonZeroU32::new(10).unwrap() },
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StripeConfig {
    pub secret_key: Spanned<Secret>,
    pub webhook_secret: Secret,
    pub api_url: Option<WebUrl>,
    pub min_amount: Option<Spanned<Money>>,
    pub max_amount: Option<Spanned<Money>>,
}

/// The call that the portal's price list shows for an API.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExampleConfig {
    pub method: Option<Parsed<Method>>,
    pub path: Option<Spanned<String>>,
    /// JSON.
    pub body: Option<String>,
}

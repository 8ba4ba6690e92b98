//! The customers' portal, as the configuration sets it up.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::header::{LINK, WWW_AUTHENTICATE};
use toml::Spanned;
use url::Url;

use super::routes::{CALL_PREFIX, RESOURCE_PREFIX};
use super::{Api, Offer, plans};
use crate::auth::Oidc;
use crate::auth::cookie::Cookie;
use crate::config::{Config, ConfigError, ConfigFile, PortalConfig, SignUpConfig};
use crate::errors::{Failure, Reason};
use crate::protocols::payment::{PaymentProvider, Stripe};

/// Where the identity provider sends the browser back to.
pub const CALLBACK_PATH: &str = "/sign-in/callback";
const KEYS_MAX_DEFAULT: u16 = 10;
const SESSION_LIFETIME_DEFAULT: Duration = Duration::from_hours(24);

pub struct Portal {
    pub name: String,
    /// Its scheme, host and port, as a browser sends them.
    pub origin: String,
    /// Where customers call the APIs.
    api_url: String,
    pub offers: Vec<Offer>,
    pub keys_max: u16,
    pub session_lifetime: Duration,
    pub session_cookie: Cookie,
    /// Holds the secret of a sign-in that is with the identity provider.
    pub flow_cookie: Cookie,
    pub sign_up: Option<SignUpConfig>,
    oidc: Option<Arc<Oidc>>,
    payment_provider: Option<Arc<dyn PaymentProvider>>,
}

impl Portal {
    /// `apis` are those of `config`, in its order.
    pub fn build(
        config: &Config,
        apis: &[Arc<Api>],
        source: &ConfigFile,
    ) -> Result<Option<Self>, ConfigError> {
        let Some(portal) = &config.portal else {
            let stray = config
                .stripe
                .as_ref()
                .map(|stripe| source.error(stripe.span(), "[stripe] needs [portal]"));
            return stray.map_or(Ok(None), Err);
        };
        let (url, api_url) = urls(portal, config, source)?;
        let origin = url.origin().ascii_serialization();
        let sign_up = portal.signup.as_ref().map(Spanned::get_ref);
        if let Some(sign_up) = portal.signup.as_ref().filter(|_| portal.oidc.is_none()) {
            return Err(source.error(sign_up.span(), "[portal.signup] needs [portal.oidc]"));
        }
        if let Some(plan) = sign_up.and_then(|it| it.plan.as_ref()) {
            plans::check_free(plan, config, source)?;
        }
        let oidc = portal
            .oidc
            .as_ref()
            .map(|it| Oidc::build(it, format!("{origin}{CALLBACK_PATH}"), source));
        let stripe = config.stripe.as_ref().map(|stripe| Stripe::build(stripe, config, source));
        Ok(Some(Self {
            name: portal.name.clone().unwrap_or_else(|| url.host_str().unwrap_or_default().into()),
            offers: Offer::build_all(portal.apis.as_ref(), &config.apis, apis, &api_url, source)?,
            keys_max: portal.max_keys.unwrap_or(KEYS_MAX_DEFAULT),
            session_lifetime: portal
                .session_lifetime
                .map_or(SESSION_LIFETIME_DEFAULT, |span| span.0),
            session_cookie: Cookie::new("session", url.scheme() == "https"),
            flow_cookie: Cookie::new("flow", url.scheme() == "https"),
            sign_up: sign_up.cloned(),
            oidc: oidc.transpose()?.map(Arc::new),
            payment_provider: stripe.transpose()?.map(|stripe| Arc::new(stripe) as _),
            origin,
            api_url,
        }))
    }

    pub fn oidc(&self) -> Result<&Arc<Oidc>, Failure> {
        self.oidc.as_ref().ok_or_else(|| not_configured("[portal.oidc]"))
    }

    pub fn payment_provider(&self) -> Result<&Arc<dyn PaymentProvider>, Failure> {
        self.payment_provider.as_ref().ok_or_else(|| not_configured("[stripe]"))
    }

    pub fn takes_payments(&self) -> bool {
        self.payment_provider.is_some()
    }

    /// The code is in the fragment, which browsers keep out of requests, logs and `Referer`.
    pub fn link_url(&self, code: &str) -> String {
        format!("{}/#/link/{code}", self.origin)
    }

    pub fn top_up_url(&self) -> String {
        format!("{}/#/billing", self.origin)
    }

    pub fn return_url(&self, payment: &str) -> String {
        format!("{}/return/{payment}", self.origin)
    }

    /// An API's name to OAuth clients, which is the URL that a customer gives them.
    pub fn resource(&self, api: &Api) -> String {
        format!("{}{CALL_PREFIX}{}", self.api_url, api.slug)
    }

    /// Adds where to sign in to the refusal of a credential.
    pub fn point_to_sign_in(&self, failure: Failure, api: Option<&Arc<Api>>) -> Failure {
        let Some(api) = api.filter(|api| api.auth.oauth && failure.reason.info().status == 401)
        else {
            return failure;
        };
        let error =
            if failure.reason == Reason::KeyMissing { "" } else { r#"error="invalid_token", "# };
        let metadata = format!("{}{RESOURCE_PREFIX}{CALL_PREFIX}{}", self.api_url, api.slug);
        let challenge =
            HeaderValue::try_from(format!(r#"Bearer {error}resource_metadata="{metadata}""#));
        failure.with_headers(challenge.map(|challenge| (WWW_AUTHENTICATE, challenge)))
    }

    /// Adds the address at which to top up to a refusal for want of money.
    pub fn point_to_top_up(&self, failure: Failure) -> Failure {
        if failure.reason.info().status != 402 || !self.takes_payments() {
            return failure;
        }
        let link = HeaderValue::try_from(format!("<{}>; rel=\"payment\"", self.top_up_url()));
        failure.with_headers(link.map(|link| (LINK, link)))
    }
}

pub fn not_configured(table: &str) -> Failure {
    Failure::from(Reason::PortalOff).saying(format!("The configuration has no {table}"))
}

/// The portal's address, and the one at which customers call the APIs.
fn urls(
    portal: &PortalConfig,
    config: &Config,
    source: &ConfigFile,
) -> Result<(Url, String), ConfigError> {
    let error = |cause| source.error(portal.url.span(), cause);
    let url = Url::parse(&portal.url.get_ref().0.0)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| error("expected an origin such as \"https://portal.example\""))?;
    let api_url = match &portal.api_url {
        Some(api_url) => api_url.as_str().trim_end_matches('/').to_owned(),
        None => {
            let scheme = if config.tls.is_some() { "https" } else { "http" };
            format!("{scheme}://{}:{}", url.host_str().unwrap_or_default(), config.listen.0.port())
        }
    };
    // Port zero is yet to be chosen.
    if Url::parse(&api_url).is_ok_and(|it| it.origin() == url.origin() && it.port() != Some(0)) {
        return Err(error(
            "the portal needs an origin of its own, or an upstream's page could script it; see `api_url`",
        ));
    }
    Ok((url, api_url))
}

//! Who is calling, and whether they may.

mod caller;
mod canonical;
mod directory;
mod flood;
mod jwks;
mod jwt;
mod records;
pub mod secret;
mod signature;

use std::net::IpAddr;
use std::sync::Arc;

pub use caller::{Allotment, Caller};
pub use directory::{Account, Directory, Key};
pub use flood::FloodGuard;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};
pub use jwt::Jwt;
pub use records::{AccountRecord, AccountTerms, EVERY_API, KeyRecord, KeyTerms};
use serde::Deserialize;
pub use signature::{Signature, signing_secret};

use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::limits::{Guest, Limits};

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

static SDK_KEY_HEADERS: [HeaderName; 2] =
    [HeaderName::from_static("api-key"), HeaderName::from_static("x-goog-api-key")];

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Key,
    Jwt,
    Signed,
    Public,
}

/// The ways in to one API.
pub struct Door {
    /// Names the counters of its anonymous callers.
    pub name: Arc<str>,
    /// Whether a key that does not sign its requests will do.
    pub plain_keys: bool,
    pub takes_keys: bool,
    pub jwt: Option<Arc<Jwt>>,
    /// What a token needs here, on top of `jwt.scopes`.
    pub scopes: Vec<String>,
    /// The limits per address, if no credential is needed.
    pub public: Option<Arc<Limits>>,
}

impl Door {
    /// With a signing key, the caller is not proven until the signature has been verified too.
    pub async fn authenticate(
        &self,
        gateway: &Gateway,
        request: &HeaderMap,
        client: IpAddr,
    ) -> Result<(Caller, Option<Box<Signature>>), Failure> {
        let offered = credential(request);
        if let Some(limits) = &self.public
            && (offered == Err(Reason::KeyMissing) || !(self.takes_keys || self.jwt.is_some()))
        {
            let guest =
                Guest::Address { api: self.name.clone(), address: flood::subscriber(client) };
            let rates = gateway.guests.of(&guest);
            return Ok((Caller::Guest { guest, rates, limits: limits.clone() }, None));
        }
        if let Some(jwt) = &self.jwt
            && (!self.takes_keys
                || (offered == bearer(request) && offered.is_ok_and(jwt::resembles_token)))
        {
            return Ok((
                Box::pin(jwt.authenticate(gateway, request, &self.scopes, true)).await?,
                None,
            ));
        }
        let text = offered?;
        let key = gateway.directory.key(text, &gateway.clock).map_err(|reason| match reason {
            Reason::KeyUnknown | Reason::KeyInvalid => gateway.unless_cut_off(reason.into()),
            _ => reason.into(),
        })?;
        let signature = match &key.record.load().signing_salt {
            Some(salt) => {
                Some(Box::new(Signature::read(request, text, salt, gateway.clock.now())?))
            }
            None if self.plain_keys => None,
            None => return Err(Reason::SignatureMissing.into()),
        };
        Ok((Caller::Key(key), signature))
    }
}

/// `X-Api-Key`, or else the bearer token, or else a key where Azure's or Google's SDKs put it. A
/// blank header counts as absent.
pub fn credential(headers: &HeaderMap) -> Result<&[u8], Reason> {
    let key_in = |name: &HeaderName| {
        headers.get(name).map(|value| value.as_bytes().trim_ascii()).filter(|key| !key.is_empty())
    };
    key_in(&X_API_KEY).map_or_else(
        || bearer(headers).or_else(|reason| SDK_KEY_HEADERS.iter().find_map(key_in).ok_or(reason)),
        Ok,
    )
}

pub fn bearer(headers: &HeaderMap) -> Result<&[u8], Reason> {
    let value = headers.get(AUTHORIZATION).map(|value| value.as_bytes().trim_ascii());
    match value.filter(|value| !value.is_empty()).ok_or(Reason::KeyMissing)?.split_at_checked(7) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => Ok(token.trim_ascii()),
        _ => Err(Reason::AuthHeaderMalformed),
    }
}

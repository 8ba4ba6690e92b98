//! Who is calling, and whether they may.

mod access_token;
mod authenticator;
mod caller;
mod canonical;
mod catch_up;
pub mod cookie;
mod directory;
mod flood;
mod jwks;
mod jwt;
mod oidc;
mod seal;
pub mod secret;
mod signature;

pub use access_token::AccessToken;
pub use authenticator::{AuthPolicy, Authenticator};
pub use caller::{Caller, OwnerLimits};
pub use directory::{AFTER_A_REWIND, Account, Directory, Key};
pub use flood::subscriber;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};
pub use jwt::{Jwt, resembles_token};
pub use oidc::{Oidc, Person};
pub use seal::{Sealed, Sealer};
pub use signature::{Signature, signing_secret};

use crate::errors::Reason;

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

static SDK_KEY_HEADERS: [HeaderName; 2] =
    [HeaderName::from_static("api-key"), HeaderName::from_static("x-goog-api-key")];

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

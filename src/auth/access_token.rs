//! OAuth's access tokens. A grant is a key whose text works only within a token, so checking one costs no
//! query, and the store alone is not enough to make one.

use serde::{Deserialize, Serialize};

use super::{Authenticator, Caller, Sealed};
use crate::base::clock::Timestamp;
use crate::errors::{Failure, Reason};

#[derive(Serialize, Deserialize)]
pub struct AccessToken {
    /// The text of the grant's key.
    pub key: String,
    /// The id of the one API that takes it.
    pub api: String,
    pub expires_at: Timestamp,
}

impl Sealed for AccessToken {
    const MARK: &str = "tg_access_";
}

impl Authenticator {
    pub fn access_token(&self, text: &[u8]) -> Option<AccessToken> {
        self.sealer.open(str::from_utf8(text).ok()?)
    }

    /// Whether another node has made the token's grant, and this one has not heard of it yet.
    pub fn lacks_grant(&self, token: &AccessToken) -> bool {
        token.expires_at > self.clock.now()
            && self.directory.grant(&token.key, &self.clock).is_none()
    }

    /// Every refusal is a 401, at which a client refreshes its token or signs in again.
    pub fn bearer_of(&self, token: &AccessToken, api: &str) -> Result<Caller, Failure> {
        if token.expires_at <= self.clock.now() {
            return Err(Reason::TokenExpired.into());
        }
        match self.directory.grant(&token.key, &self.clock) {
            Some((key, Ok(()))) if token.api == api => Ok(Caller::Key(key)),
            Some(_) => Err(Reason::TokenInvalid.into()),
            None => Err(self.unless_cut_off(Reason::TokenInvalid.into())),
        }
    }
}

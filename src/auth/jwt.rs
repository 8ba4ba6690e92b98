//! Callers who bring a JWT. The algorithm is the configuration's, never the token's.

use std::sync::Arc;

use http::HeaderMap;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::Value;

use super::jwks::KeySet;
use super::{Authenticator, Caller, bearer};
use crate::config::{ConfigError, ConfigFile, JwtAlgorithm, JwtConfig};
use crate::errors::{Failure, Reason};

const TOKEN_BYTES_MAX: usize = 16 * 1024;
const NAME_BYTES_MAX: usize = 256;

pub struct Jwt {
    keys: Keys,
    /// Checks all but the times, which are compared with Tollgate's own clock.
    validation: Validation,
    require_exp: Option<bool>,
    scopes: Vec<String>,
    user_claim: String,
}

enum Keys {
    One(DecodingKey),
    Published(Arc<KeySet>),
}

pub fn resembles_token(credential: &[u8]) -> bool {
    credential.starts_with(b"ey") && credential.iter().filter(|&&byte| byte == b'.').count() == 2
}

impl Jwt {
    pub fn build(
        config: &toml::Spanned<JwtConfig>,
        source: &ConfigFile,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let error = |cause| source.error(config.span(), cause);
        let config = config.get_ref();
        let usual = if config.secret.is_some() { JwtAlgorithm::HS256 } else { JwtAlgorithm::RS256 };
        let algorithm = config.algorithm.unwrap_or(usual);
        let unfit = |_| {
            error("the key does not suit the algorithm, which is RS256 for a key file unless set")
        };
        let keys = match (&config.secret, &config.public_key, &config.jwks_url, algorithm) {
            (Some(secret), None, None, JwtAlgorithm::HS256) => {
                Keys::One(DecodingKey::from_secret(secret.expose().as_bytes()).map_err(unfit)?)
            }
            (None, Some(file), None, JwtAlgorithm::RS256) => {
                Keys::One(DecodingKey::from_rsa_pem(&source.file(file)?).map_err(unfit)?)
            }
            (None, Some(file), None, JwtAlgorithm::ES256) => {
                Keys::One(DecodingKey::from_ec_pem(&source.file(file)?).map_err(unfit)?)
            }
            (None, None, Some(url), JwtAlgorithm::RS256 | JwtAlgorithm::ES256) => {
                match previous.map(|jwt| &jwt.keys) {
                    Some(Keys::Published(set)) if set.url == *url => Keys::Published(set.clone()),
                    _ => Keys::Published(Arc::new(KeySet::new(url.clone()))),
                }
            }
            _ => {
                return Err(error(
                    "[jwt] takes `secret` for HS256, or one of `public_key` and `jwks_url` for RS256 or ES256",
                ));
            }
        };
        let mut validation = Validation::new(match algorithm {
            JwtAlgorithm::HS256 => Algorithm::HS256,
            JwtAlgorithm::RS256 => Algorithm::RS256,
            JwtAlgorithm::ES256 => Algorithm::ES256,
        });
        (validation.validate_exp, validation.validate_nbf, validation.validate_aud) =
            (false, false, config.audience.is_some());
        validation.iss = config.issuer.clone().map(|issuer| [issuer].into());
        validation.aud = config.audience.clone().map(|audience| [audience].into());
        let pinned = [("iss", &config.issuer), ("aud", &config.audience)]
            .into_iter()
            .filter(|(_, value)| value.is_some());
        validation.required_spec_claims = pinned.map(|(claim, _)| claim.to_owned()).collect();
        let (require_exp, user_claim) =
            (config.require_exp, config.user_claim.clone().unwrap_or("sub".into()));
        Ok(Self { keys, validation, require_exp, scopes: config.scopes.clone(), user_claim })
    }

    /// Starts fetching the published keys, if there are any and that has not begun.
    pub fn maintain(&self) {
        if let Keys::Published(set) = &self.keys {
            set.maintain();
        }
    }

    /// `needs_exp` applies unless `jwt.require_exp` is set.
    pub async fn authenticate(
        &self,
        auth: &Authenticator,
        request: &HeaderMap,
        scopes: &[String],
        needs_exp: bool,
    ) -> Result<Caller, Failure> {
        let token = bearer(request).map_err(|reason| match reason {
            Reason::KeyMissing => Reason::TokenMissing,
            _ if request.get(http::header::AUTHORIZATION).is_some_and(|it| it == "Bearer") => {
                Reason::TokenMissing
            }
            _ => Reason::TokenHeaderMalformed,
        })?;
        let claims = self.verify(token, auth).await?;

        let now = auth.clock.now().0 as f64 / 1000.0;
        let time = |claim| {
            claims.get(claim).map(|time| time.as_f64().ok_or(Reason::TokenInvalid)).transpose()
        };
        match (time("exp")?, time("nbf")?) {
            (None, _) if self.require_exp.unwrap_or(needs_exp) => {
                return Err(Reason::TokenInvalid.into());
            }
            (Some(expiry), _) if expiry <= now => return Err(Reason::TokenExpired.into()),
            (_, Some(start)) if start > now => return Err(Reason::TokenNotActive.into()),
            _ => {}
        }
        let fit = |name: &&str| {
            (1..=NAME_BYTES_MAX).contains(&name.len()) && !name.contains(char::is_control)
        };
        let name = |claim: &str| claims[claim].as_str().map(str::trim).filter(fit);
        let account = name("userId").or(name("sub")).ok_or(Reason::TokenClaimsMissing)?;
        if !self.scopes.iter().chain(scopes).all(|scope| has_scope(&claims, scope)) {
            return Err(Reason::ScopeMissing.into());
        }
        let account = auth
            .directory
            .account(account)
            .ok_or_else(|| auth.unless_cut_off(Reason::NoAccount.into()))?;
        Ok(Caller::Token { account, user: name(&self.user_claim).map(Into::into) })
    }

    async fn verify(&self, token: &[u8], auth: &Authenticator) -> Result<Value, Failure> {
        let header = Some(token)
            .filter(|token| token.len() <= TOKEN_BYTES_MAX)
            .and_then(|token| jsonwebtoken::decode_header(token).ok());
        let header = header
            .filter(|header| self.validation.algorithms.contains(&header.alg))
            .ok_or(Reason::TokenInvalid)?;
        let decode = |key: &DecodingKey| {
            jsonwebtoken::decode(token, key, &self.validation).ok().map(|data| data.claims)
        };
        let claims = match &self.keys {
            Keys::One(key) => decode(key),
            Keys::Published(set) => {
                set.candidates(header.kid.as_deref(), &auth.clock).await?.iter().find_map(decode)
            }
        };
        claims.ok_or(Reason::TokenInvalid.into())
    }
}

/// Issuers write scopes as `scope` or `scp`, and as a list or as words.
fn has_scope(claims: &Value, wanted: &str) -> bool {
    [&claims["scope"], &claims["scp"]].into_iter().any(|scopes| match scopes {
        Value::String(words) => words.split(' ').any(|scope| scope == wanted),
        Value::Array(items) => items.iter().any(|scope| scope == wanted),
        _ => false,
    })
}

//! From a request's headers to its caller.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;

use super::catch_up::CatchUp;
use super::flood::{self, FloodGuard};
use super::{Caller, Directory, Jwt, Sealer, Signature, bearer, jwt};
use crate::base::blocking::BlockingPool;
use crate::base::clock::Clock;
use crate::config::KeyPlace;
use crate::domain::Limits;
use crate::errors::{Failure, Reason};
use crate::ledger::{Ledger, LedgerError};
use crate::limits::{KeylessRates, KeylessSubject, SharedRates};
use crate::store::{Store, StoreError};

/// The credentials that one API accepts.
pub struct AuthPolicy {
    /// Names the counters of its anonymous callers.
    pub name: Arc<str>,
    /// Whether a key that does not sign its requests will do.
    pub plain_keys: bool,
    pub takes_keys: bool,
    /// Whether it takes the access tokens of the portal's OAuth.
    pub oauth: bool,
    /// Set if a key may come anywhere but in a header.
    pub key_places: Option<Vec<KeyPlace>>,
    pub jwt: Option<Arc<Jwt>>,
    /// What a token needs here, on top of `jwt.scopes`.
    pub scopes: Vec<String>,
    /// The limits per address, if no credential is needed.
    pub public: Option<Arc<Limits>>,
}

pub struct Authenticator {
    pub directory: Directory,
    pub catch_up: CatchUp,
    pub flood: FloodGuard,
    pub sealer: Sealer,
    pub(super) store: Arc<dyn Store>,
    pub(super) shared_rates: Option<Arc<SharedRates>>,
    pub(super) clock: Arc<Clock>,
    pub(super) blocking: BlockingPool,
    ledger: Arc<Ledger>,
    keyless_rates: Arc<KeylessRates>,
}

impl Authenticator {
    /// Loads every account and key. Blocks.
    pub fn open(
        store: Arc<dyn Store>,
        ledger: Arc<Ledger>,
        keyless_rates: Arc<KeylessRates>,
        shared_rates: Option<Arc<SharedRates>>,
        clock: Arc<Clock>,
        blocking: BlockingPool,
    ) -> Result<Arc<Self>, StoreError> {
        let (directory, catch_up, flood) = Default::default();
        let auth = Self {
            directory,
            catch_up,
            flood,
            sealer: Sealer::new(&store.session_secret()?),
            store,
            shared_rates,
            clock,
            blocking,
            ledger,
            keyless_rates,
        };
        auth.follow_store().map(|()| auth.into())
    }

    /// Learns of the accounts, keys and credits that any process has changed in the store. Blocks.
    pub fn follow_store(&self) -> Result<(), StoreError> {
        self.directory.follow(&*self.store, |account| self.ledger.credited(account))
    }

    /// Returns `refusal` for an unknown key or account. A node that is cut off from its cluster's
    /// store answers 503 instead, since the key may have been issued meanwhile.
    pub fn unless_cut_off(&self, refusal: Failure) -> Failure {
        let is_sure = self.store.lease().is_none()
            || (self.ledger.is_in_touch() && !self.directory.is_behind());
        if is_sure { refusal } else { LedgerError::Unavailable.into() }
    }

    /// With a signing key, the caller is not proven until the signature has been verified too.
    pub async fn authenticate(
        &self,
        policy: &AuthPolicy,
        request: &HeaderMap,
        offered: Result<&[u8], Reason>,
        client: IpAddr,
    ) -> Result<(Caller, Option<Box<Signature>>), Failure> {
        if let Some(limits) = &policy.public
            && (offered == Err(Reason::KeyMissing)
                || !(policy.takes_keys || policy.oauth || policy.jwt.is_some()))
        {
            let subject = KeylessSubject::Address {
                api: policy.name.clone(),
                address: flood::subscriber(client),
            };
            let rates = self.keyless_rates.of(&subject);
            return Ok((Caller::Anonymous { subject, rates, limits: limits.clone() }, None));
        }
        if let Some(jwt) = &policy.jwt
            && (!policy.takes_keys
                || (offered == bearer(request) && offered.is_ok_and(jwt::resembles_token)))
        {
            let caller = Box::pin(jwt.authenticate(self, request, &policy.scopes, true)).await?;
            return Ok((caller, None));
        }
        let text = offered?;
        if policy.oauth && !policy.takes_keys {
            return Err(Reason::TokenInvalid.into());
        }
        let key = self.directory.key(text, &self.clock).map_err(|reason| match reason {
            Reason::KeyUnknown | Reason::KeyInvalid => self.unless_cut_off(reason.into()),
            _ => reason.into(),
        })?;
        let signature = match &key.record.load().signing_salt {
            Some(salt) => Some(Box::new(Signature::read(request, text, salt, self.clock.now())?)),
            None if policy.plain_keys => None,
            None => return Err(Reason::SignatureMissing.into()),
        };
        Ok((Caller::Key(key), signature))
    }
}

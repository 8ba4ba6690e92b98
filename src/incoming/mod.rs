//! A request on the public listener: who sent it and what its body is, whichever route asks.

pub mod body;
mod call;
mod cors;
mod credentials;
mod upload_clock;

use std::sync::Arc;

use body::{Bounds, Trust};
use bytes::Bytes;
pub use call::Call;
use http::{HeaderMap, Method};
use pingora_proxy::Session;

use crate::auth::{self, AccessToken, AuthPolicy, Caller};
use crate::catalog::Catalog;
use crate::errors::{Failure, Reason};
use crate::gateway::{Gateway, Worker};
use crate::limits::Nonce;
use crate::protocols::path::Readings;

pub struct Incoming<'a> {
    pub worker: &'a Worker,
    pub gateway: &'a Arc<Gateway>,
    pub catalog: &'a Catalog,
    pub session: &'a mut Session,
    pub call: &'a mut Call,
    /// The whole body, once something has needed it.
    pub body: Option<Bytes>,
}

impl Incoming<'_> {
    /// Proves who is calling, and that they may be served at all.
    pub async fn authenticate(&mut self, policy: &AuthPolicy) -> Result<Caller, Failure> {
        let (caller, nonce) = self.identify(policy).await?;
        spend(self.gateway, nonce).await.map(|()| caller)
    }

    /// Authenticates without spending the nonce. If one is returned, the request may still be a
    /// replay until it has been spent.
    pub async fn identify(
        &mut self,
        policy: &AuthPolicy,
    ) -> Result<(Caller, Option<Box<Nonce>>), Failure> {
        let (gateway, client) = (self.gateway, self.call.client);
        let throttled = |failure| gateway.throttle(client, failure);
        let (request, directory) = (self.session.req_header_mut(), &gateway.auth.directory);
        let take = |places: &Vec<_>| credentials::take(request, places, policy, directory);
        let offer = policy.key_places.as_ref().map(take).transpose()?;
        let offered = match &offer {
            Some(offer) => offer.credential.as_deref().map_err(|reason| *reason),
            None => auth::credential(&request.headers),
        };
        let bearer = policy.oauth.then(|| auth::bearer(&request.headers).ok()).flatten();
        let proven = match bearer.and_then(|text| gateway.auth.access_token(text)) {
            Some(token) => {
                Box::pin(bearer_of(gateway, token, &policy.name)).await.map(|it| (it, None))
            }
            None => gateway.auth.authenticate(policy, &request.headers, offered, client).await,
        };
        let (caller, signature) = proven.map_err(throttled)?;
        if let Some(api) = self.call.api.as_ref().filter(|api| !api.passed_headers.is_empty()) {
            let used = offered.ok().filter(|_| caller.account().is_some()).map(<[u8]>::to_vec);
            credentials::withhold_ours(request, &api.passed_headers, used.as_deref(), directory);
        }
        if let Some(offer) = offer {
            self.call.key_subprotocol = offer.subprotocol.map(Box::new);
            self.call.key_parameter = offer.parameter.map(String::into_boxed_str);
        }
        self.call.caller = Some(caller.clone());
        // Before the signature, so that no one outside `allowed_ips` can get the key frozen.
        caller.check_address(client)?;
        let mut nonce = None;
        if let (Caller::Key(key), Some(signature)) = (&caller, signature) {
            let body = self.whole_body(body::BYTES_MAX_DEFAULT, Trust::Signer).await?;
            nonce = Box::pin(signature.verify(&gateway.auth, key.clone(), body))
                .await
                .map_err(throttled)?;
        }
        caller.check_account()?;
        Ok((caller, nonce))
    }

    /// `bytes_max` applies unless the API has its own limit.
    pub async fn whole_body(&mut self, bytes_max: u64, trust: Trust) -> Result<Bytes, Failure> {
        if let Some(body) = &self.body {
            return Ok(body.clone());
        }
        self.call.upload.start();
        let bounds = Bounds { trust, ..bounds(self.gateway, self.catalog, self.call, bytes_max) };
        let body = Box::pin(body::read_whole(self.session, bounds)).await?;
        self.call.upload.stop();
        Ok(self.body.insert(body).clone())
    }

    /// The part of the path that goes upstream.
    pub fn upstream_path(&self, rest_at: usize) -> Result<Readings<'_>, Reason> {
        Readings::of(self.path_from(rest_at)).ok_or(Reason::PathInvalid)
    }

    pub fn path_from(&self, start: usize) -> &str {
        self.session.req_header().uri.path().get(start..).unwrap_or_default()
    }

    /// Refuses any method but these.
    pub fn require(&self, methods: &[Method]) -> Result<(), Failure> {
        let is_allowed = methods.contains(&self.session.req_header().method);
        if is_allowed { Ok(()) } else { Err(Failure::method_not_allowed(methods)) }
    }

    /// Sends `body` upstream in place of the caller's.
    pub async fn replace_body(&mut self, body: &[u8]) -> Result<Bytes, Failure> {
        // The caller's goes first, so that the two never count against the quota together.
        self.body = None;
        let bounds = bounds(self.gateway, self.catalog, self.call, body::BYTES_MAX_DEFAULT);
        Ok(self.body.insert(bounds.count(body).await?).clone())
    }

    pub fn headers(&self) -> &HeaderMap {
        &self.session.req_header().headers
    }
}

/// A client uses its first token at once, perhaps on another node than the one that issued it.
async fn bearer_of(
    gateway: &Arc<Gateway>,
    token: AccessToken,
    api: &str,
) -> Result<Caller, Failure> {
    if gateway.auth.lacks_grant(&token) && gateway.ledger.is_in_touch() {
        let _ = gateway.off_thread(|it| it.auth.follow_store()).await;
    }
    gateway.auth.bearer_of(&token, api)
}

fn bounds<'a>(
    gateway: &'a Gateway,
    catalog: &Catalog,
    call: &'a Call,
    bytes_max: u64,
) -> Bounds<'a> {
    Bounds {
        bytes_max: call.api.as_ref().and_then(|api| api.max_body_bytes).unwrap_or(bytes_max),
        total: &gateway.admission.buffered_bytes,
        share: call
            .caller
            .as_ref()
            .and_then(Caller::account)
            .map_or(&gateway.admission.buffered_anonymous_bytes, |it| &it.buffered_bytes),
        trust: Trust::Proven,
        time_max: call.api.as_ref().and_then(|api| api.deadline),
        total_max: catalog.clients.buffer_bytes,
        pause_max: catalog.clients.timeout.0,
    }
}

pub async fn spend(gateway: &Gateway, nonce: Option<Box<Nonce>>) -> Result<(), Failure> {
    let Some(nonce) = nonce else { return Ok(()) };
    Box::pin(nonce.spend(&gateway.clock)).await
}

//! A request that is being looked at: who sent it and what its body is, whichever route asks.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use pingora_proxy::Session;

use super::body::{self, Bounds, Sender};
use super::call::Call;
use crate::auth::{Caller, Door};
use crate::catalog::Catalog;
use crate::errors::Failure;
use crate::gateway::Gateway;
use crate::limits::Nonce;

pub struct Visit<'a> {
    pub gateway: &'a Arc<Gateway>,
    pub catalog: &'a Catalog,
    pub session: &'a mut Session,
    pub call: &'a mut Call,
    /// The whole body, once something has needed it.
    pub body: Option<Bytes>,
}

impl Visit<'_> {
    /// Proves who is calling, and that they may be served at all.
    pub async fn authenticate(&mut self, door: &Door) -> Result<Caller, Failure> {
        let (caller, nonce) = self.identify(door).await?;
        spend(self.gateway, nonce).await.map(|()| caller)
    }

    /// If there is a nonce, the proof holds only once that has been spent.
    pub async fn identify(&mut self, door: &Door) -> Result<(Caller, Option<Box<Nonce>>), Failure> {
        let (gateway, client) = (self.gateway, self.call.client);
        let throttled = |failure| gateway.throttle(client, failure);
        let (caller, signature) = door
            .authenticate(gateway, &self.session.req_header().headers, client)
            .await
            .map_err(throttled)?;
        self.call.caller = Some(caller.clone());
        // Before the signature, so that no one outside `allowed_ips` can get the key frozen.
        caller.check_address(client)?;
        let mut nonce = None;
        if let (Caller::Key(key), Some(signature)) = (&caller, signature) {
            let body = self.whole_body(body::BYTES_MAX_DEFAULT, Sender::Signer).await?;
            nonce =
                Box::pin(signature.verify(gateway, key.clone(), body)).await.map_err(throttled)?;
        }
        caller.check_account()?;
        Ok((caller, nonce))
    }

    /// `bytes_max` applies unless the API has its own limit.
    pub async fn whole_body(&mut self, bytes_max: u64, sender: Sender) -> Result<Bytes, Failure> {
        if let Some(body) = &self.body {
            return Ok(body.clone());
        }
        let bounds = Bounds { sender, ..bounds(self.gateway, self.catalog, self.call, bytes_max) };
        Ok(self.body.insert(Box::pin(body::read_whole(self.session, bounds)).await?).clone())
    }

    pub fn headers(&self) -> &HeaderMap {
        &self.session.req_header().headers
    }
}

pub fn bounds<'a>(
    gateway: &'a Gateway,
    catalog: &Catalog,
    call: &'a Call,
    bytes_max: u64,
) -> Bounds<'a> {
    Bounds {
        bytes_max: call.api.as_ref().and_then(|api| api.max_body_bytes).unwrap_or(bytes_max),
        total: &gateway.buffered_bytes,
        share: call
            .caller
            .as_ref()
            .and_then(Caller::account)
            .map_or(&gateway.buffered_for_strangers, |it| &it.buffered_bytes),
        sender: Sender::Proven,
        time_max: call.api.as_ref().and_then(|api| api.deadline),
        total_max: catalog.clients.buffer_bytes,
        pause_max: catalog.clients.timeout.0,
    }
}

pub async fn spend(gateway: &Gateway, nonce: Option<Box<Nonce>>) -> Result<(), Failure> {
    let Some(nonce) = nonce else { return Ok(()) };
    Box::pin(nonce.spend(&gateway.clock)).await
}

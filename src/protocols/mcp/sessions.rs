//! Keeping a session with its account and its upstream address, with no state to share.
//!
//! The caller is given the server's session id with a signature after it. The signature covers the
//! account, the API and the address, so it is valid for only one of each.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;

use dashmap::DashSet;
use foldhash::quality::RandomState;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;
use serde_json::value::RawValue;
use sha2::Sha256;

use crate::base::ids::AccountId;

const SIGNATURE_BYTES: usize = 16;

pub struct Sessions {
    key: Hmac<Sha256>,
    open_requests: Arc<DashSet<u64, RandomState>>,
    hasher: RandomState,
}

#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub api: &'a str,
    /// Anonymous callers count as one account.
    pub account: Option<AccountId>,
}

/// Keeps a request's id taken in its session.
pub struct RequestGuard(Arc<DashSet<u64, RandomState>>, u64);

impl Sessions {
    pub fn new(secret: &[u8]) -> Option<Self> {
        let (open_requests, hasher) = Default::default();
        Some(Self { key: Hmac::new_from_slice(secret).ok()?, open_requests, hasher })
    }

    pub fn sign(&self, owner: Owner<'_>, address: SocketAddr, id: &[u8]) -> Vec<u8> {
        let signature = self.mac(owner, address, id).finalize().into_bytes();
        [id, b".", hex::encode(&signature[..SIGNATURE_BYTES]).as_bytes()].concat()
    }

    /// The server's own id, if `signed` was made for this owner and address.
    pub fn verify<'a>(
        &self,
        owner: Owner<'_>,
        address: SocketAddr,
        signed: &'a [u8],
    ) -> Option<&'a [u8]> {
        let (id, digits) = signed.split_last_chunk::<{ 2 * SIGNATURE_BYTES }>()?;
        let (id, mut signature) = (id.strip_suffix(b".")?, [0; SIGNATURE_BYTES]);
        hex::decode_to_slice(digits, &mut signature).ok()?;
        self.mac(owner, address, id).verify_truncated_left(&signature).ok().map(|()| id)
    }

    /// `None` if the session has an open request with this id. A server sends a result to the latest
    /// request of its id, so a second, free one could collect the result of a priced one.
    pub fn open_request(&self, session: &[u8], id: &RawValue) -> Option<RequestGuard> {
        // Servers differ on whether 7, 7.0 and "7" are one id.
        let text = match serde_json::from_str(id.get()) {
            Ok(Value::String(text)) => text,
            _ => id.get().to_owned(),
        };
        let hash = match text.parse::<f64>() {
            Ok(number) => self.hasher.hash_one((session, (number + 0.0).to_bits())),
            Err(_) => self.hasher.hash_one((session, text)),
        };
        self.open_requests.insert(hash).then(|| RequestGuard(self.open_requests.clone(), hash))
    }

    fn mac(&self, owner: Owner<'_>, address: SocketAddr, id: &[u8]) -> Hmac<Sha256> {
        let context = format!("{} {:?} {address} ", owner.api, owner.account.map(|id| id.0));
        self.key.clone().chain_update(context).chain_update(id)
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.0.remove(&self.1);
    }
}

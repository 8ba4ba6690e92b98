//! Keeping a session with its account and its upstream address, with no state to share.
//!
//! The caller is given the server's session id with a signature after it. The signature covers the
//! account, the API and the address, so it is valid for only one of each.

use std::net::SocketAddr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::base::ids::AccountId;

const SIGNATURE_BYTES: usize = 16;

pub struct Sessions {
    key: Hmac<Sha256>,
}

#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub api: &'a str,
    /// Anonymous callers count as one account.
    pub account: Option<AccountId>,
}

impl Sessions {
    pub fn new(secret: &[u8]) -> Option<Self> {
        Some(Self { key: Hmac::new_from_slice(secret).ok()? })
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

    fn mac(&self, owner: Owner<'_>, address: SocketAddr, id: &[u8]) -> Hmac<Sha256> {
        let context = format!("{} {:?} {address} ", owner.api, owner.account.map(|id| id.0));
        self.key.clone().chain_update(context).chain_update(id)
    }
}

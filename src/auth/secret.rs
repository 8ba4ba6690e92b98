//! The text of an API key, and the digest that stands for it everywhere else.

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::base::ids::random_hex;
use crate::store::KeyDigest;

pub const MARK: &str = "tg_live_";
const RANDOM_BYTES: usize = 24;
const PREFIX_CHARS: usize = 16;

/// 192 bits from a cryptographic generator, which is why a fast hash is enough to store them.
pub fn generate() -> String {
    format!("{MARK}{}", random_hex::<RANDOM_BYTES>())
}

pub fn digest(key: &[u8]) -> KeyDigest {
    // A short key gets no prefix hash. An attacker with the store could crack the prefix alone, and
    // too little of the key would be left to guess.
    KeyDigest { hash: hash(key), prefix: prefix(key).filter(|_| key.len() >= 3 * PREFIX_CHARS) }
}

pub fn hash(key: &[u8]) -> [u8; 32] {
    Sha256::digest(key).into()
}

pub fn prefix(key: &[u8]) -> Option<i64> {
    hash(key.get(..PREFIX_CHARS)?).first_chunk().map(|bytes| i64::from_le_bytes(*bytes))
}

#[expect(clippy::expect_used, reason = "HMAC takes a key of any length")]
pub fn hmac(key: &[u8], message: &[u8]) -> [u8; 32] {
    Hmac::<Sha256>::new_from_slice(key)
        .expect("any length")
        .chain_update(message)
        .finalize()
        .into_bytes()
        .into()
}

/// Compares hashes, so that not even the secret's length shows in the time taken.
pub fn matches(expected_hash: &[u8; 32], offered: &[u8]) -> bool {
    expected_hash.ct_eq(&hash(offered)).into()
}

//! The text of an API key, and the digest that stands for it everywhere else.

use sha2::{Digest, Sha256};

use crate::store::KeyDigest;

const MARK: &str = "tg_live_";
const RANDOM_BYTES: usize = 24;
const PREFIX_CHARS: usize = 16;

/// 192 bits from a cryptographic generator, which is why a fast hash is enough to store them.
pub fn generate() -> String {
    format!("{MARK}{}", hex::encode(rand::random::<[u8; RANDOM_BYTES]>()))
}

pub fn digest(key: &[u8]) -> KeyDigest {
    KeyDigest { hash: hash(key), prefix: prefix(key) }
}

pub fn hash(key: &[u8]) -> [u8; 32] {
    Sha256::digest(key).into()
}

pub fn prefix(key: &[u8]) -> i64 {
    let [a, b, c, d, e, f, g, h, ..] = hash(key.get(..PREFIX_CHARS).unwrap_or(key));
    i64::from_le_bytes([a, b, c, d, e, f, g, h])
}

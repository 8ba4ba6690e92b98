//! Values that Tollgate hands out and takes back, on any node, with nothing stored.
//!
//! A sealed value is its kind's mark, its JSON and a signature. Anyone can read it, and no one can change it.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::Serialize;
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;

use super::secret;

pub trait Sealed: Serialize + DeserializeOwned {
    /// It is signed too, so that no kind passes for another.
    const MARK: &str;
}

pub struct Sealer([u8; 32]);

impl Sealer {
    pub fn new(shared_secret: &[u8]) -> Self {
        Self(secret::hmac(shared_secret, b"sealed values"))
    }

    pub fn seal<T: Sealed>(&self, value: &T) -> String {
        let signed =
            [T::MARK, &BASE64.encode(serde_json::to_vec(value).unwrap_or_default())].concat();
        format!("{signed}.{}", self.signature(&signed))
    }

    pub fn open<T: Sealed>(&self, text: &str) -> Option<T> {
        let (signed, signature) = text.rsplit_once('.')?;
        let encoded = signed.strip_prefix(T::MARK)?;
        let is_ours: bool = self.signature(signed).as_bytes().ct_eq(signature.as_bytes()).into();
        serde_json::from_slice(&BASE64.decode(encoded).ok().filter(|_| is_ours)?).ok()
    }

    fn signature(&self, signed: &str) -> String {
        BASE64.encode(secret::hmac(&self.0, signed.as_bytes()))
    }
}

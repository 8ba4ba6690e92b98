//! The id under which a session's request goes upstream.
//!
//! It is unique whatever ids the caller repeats, and it says what the request bought. So any node can
//! restore the caller's id and charge for the result, on whichever stream that comes. It needs no
//! signature, since it is read only from the server.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use sha2::{Digest, Sha256};

use crate::base::clock::Timestamp;
use crate::base::ids::random_hex;
use crate::domain::Money;

const MARK: &str = "tg";

/// What a message buys.
#[derive(Clone, Debug, PartialEq)]
pub struct Sale {
    /// The entry's endpoint, such as `tool:forecast`.
    pub label: String,
    pub price: Money,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ticket {
    pub nonce: String,
    /// The [`session_tag`] of the request's session.
    pub session: String,
    pub at: Timestamp,
    /// As JSON.
    pub callers_id: String,
    pub sale: Option<Sale>,
}

/// A short name for a signed session, whose signature can be written in either case.
pub fn session_tag(signed: &[u8]) -> String {
    hex::encode(&Sha256::digest(signed.to_ascii_lowercase())[..8])
}

/// Names a caller's id within its session, in the same way on every node.
pub fn request_key(session_tag: &str, callers_id: &str) -> String {
    // An id can be written with escapes or without.
    let id = serde_json::from_str::<serde_json::Value>(callers_id).unwrap_or_default().to_string();
    hex::encode(Sha256::new().chain_update(session_tag).chain_update(id).finalize())
}

impl Ticket {
    pub fn key(&self) -> String {
        request_key(&self.session, &self.callers_id)
    }

    pub fn new(session: &str, callers_id: &str, sale: Option<Sale>, at: Timestamp) -> Self {
        Self {
            nonce: random_hex::<16>(),
            session: session.into(),
            at,
            callers_id: callers_id.into(),
            sale,
        }
    }

    /// A string with no character that a server would escape.
    pub fn to_json(&self) -> String {
        let sale = |it: &Sale| format!(".{}.{}", it.price.units(), BASE64.encode(&it.label));
        let sale = self.sale.as_ref().map(sale).unwrap_or_default();
        let (Self { nonce, session, at, .. }, id) = (self, BASE64.encode(&self.callers_id));
        format!(r#""{MARK}.{nonce}.{session}.{}.{id}{sale}""#, at.0)
    }

    pub fn from_json(json: &[u8]) -> Option<Self> {
        let text = |encoded: &str| String::from_utf8(BASE64.decode(encoded).ok()?).ok();
        let parts: Vec<_> = serde_json::from_slice::<&str>(json).ok()?.split('.').collect();
        let [MARK, nonce, session, at, id, ref sale @ ..] = parts[..] else { return None };
        let sale = match sale {
            [] => None,
            [price, label] => {
                let price = Money::from_units(price.parse().ok().filter(|units| *units >= 0)?);
                Some(Sale { label: text(label)?, price })
            }
            _ => return None,
        };
        let at = Timestamp(at.parse().ok()?);
        Some(Self { nonce: nonce.into(), session: session.into(), at, callers_id: text(id)?, sale })
    }

    /// `message` with the caller's id in place of this one.
    pub fn restore(&self, message: &[u8]) -> Vec<u8> {
        let (ours, mut restored, mut copied) = (self.to_json(), Vec::new(), 0);
        for at in memchr::memmem::find_iter(message, &ours) {
            restored.extend_from_slice(&message[copied..at]);
            restored.extend_from_slice(self.callers_id.as_bytes());
            copied = at + ours.len();
        }
        restored.extend_from_slice(&message[copied..]);
        restored
    }
}

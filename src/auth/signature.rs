//! Signed requests: HMAC-SHA256 over key, timestamp, nonce and the body's hash.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::{Authenticator, Key, canonical, secret};
use crate::base::clock::{Timestamp, millis};
use crate::errors::{Failure, Reason};
use crate::limits::Nonce;
use crate::store::StoreError;

const TOLERANCE: Duration = Duration::from_mins(5);
const NONCE_BYTES_MAX: usize = 128;
const FAILURES_TO_FREEZE: u32 = 5;
const FAILURES_WINDOW: Duration = Duration::from_mins(15);

/// A request's claim to be signed, whose headers are in order.
pub struct Signature {
    secret: String,
    /// Key, timestamp and nonce: what the body's hash is appended to.
    preamble: Vec<u8>,
    nonce: Vec<u8>,
    valid_until: Timestamp,
    claimed: Vec<u8>,
}

/// Wrong signatures in a row: how many, and the uptime in milliseconds of the first.
#[derive(Default)]
pub struct SignatureFailures(Mutex<(u32, u64)>);

pub fn signing_secret(key: &[u8], salt: &str) -> String {
    hex::encode(secret::hmac(salt.as_bytes(), key))
}

impl Signature {
    pub fn read(
        request: &HeaderMap,
        key: &[u8],
        salt: &str,
        now: Timestamp,
    ) -> Result<Self, Reason> {
        let header = |name| {
            request.get(name).and_then(|value| value.to_str().ok()).ok_or(Reason::SignatureMissing)
        };
        let (timestamp, nonce, claimed) =
            (header("x-timestamp")?, header("x-nonce")?, header("x-signature")?);
        let seconds: i64 = timestamp.parse().map_err(|_| Reason::SignatureMissing)?;
        if !(1..=NONCE_BYTES_MAX).contains(&nonce.len()) {
            return Err(Reason::SignatureMissing);
        }
        let signed_at = Timestamp(seconds.saturating_mul(1000));
        if !(now.before(TOLERANCE)..=now.after(TOLERANCE)).contains(&signed_at) {
            return Err(Reason::SignatureStale);
        }
        Ok(Self {
            secret: signing_secret(key, salt),
            preamble: [key, timestamp.as_bytes(), nonce.as_bytes()].concat(),
            nonce: nonce.into(),
            valid_until: signed_at.after(TOLERANCE),
            claimed: hex::decode(claimed).unwrap_or_default(),
        })
    }

    /// Checks it against the body, off the worker's thread. The store keeps a nonce spent across
    /// restarts and processes; where Redis does, the nonce is returned to be spent there.
    pub async fn verify(
        self,
        auth: &Arc<Authenticator>,
        key: Arc<Key>,
        body: Bytes,
    ) -> Result<Option<Box<Nonce>>, Failure> {
        let (pool, auth) = (&auth.blocking, auth.clone());
        let work = move || {
            if !self.covers(secret::hash(&body))
                && !canonical::hash(&body).is_some_and(|hash| self.covers(hash))
            {
                if key.signature_failures.add(auth.clock.uptime()) {
                    auth.store.edit_key(key.id, &|record| {
                        record.frozen = true;
                        Ok(())
                    })?;
                    auth.follow_store()?;
                    tracing::warn!(key_id = %key.id, "frozen after repeated bad signatures");
                }
                return Err(Reason::SignatureInvalid.into());
            }
            // The timestamp is checked again: after a slow upload, the nonce's first use may have
            // expired from the store.
            let now = auth.clock.now();
            if now > self.valid_until {
                return Err(Reason::SignatureStale.into());
            }
            if let Some(shared) = &auth.shared_rates {
                let (id, valid_for) = (key.id, now.until(self.valid_until));
                return Ok(Some(
                    shared
                        .nonce(id, &self.nonce, valid_for, move || key.signature_failures.clear()),
                ));
            }
            let fresh = auth.store.spend_nonce(key.id, &self.nonce, self.valid_until, now)?;
            // Anyone can replay a request, so only a fresh nonce resets the count of failures.
            fresh
                .then(|| key.signature_failures.clear())
                .map(|()| None)
                .ok_or(Reason::NonceReused.into())
        };
        pool.run(work).await.map_err(StoreError::from)?
    }

    fn covers(&self, body_hash: [u8; 32]) -> bool {
        let message = [&self.preamble, hex::encode(body_hash).as_bytes()].concat();
        secret::hmac(self.secret.as_bytes(), &message).ct_eq(&self.claimed).into()
    }
}

impl SignatureFailures {
    /// Returns whether the key is to be frozen, and then starts afresh.
    fn add(&self, now: Duration) -> bool {
        let (count, first_ms) = &mut *self.0.lock();
        if *count == 0 || millis(now) > *first_ms + millis(FAILURES_WINDOW) {
            (*count, *first_ms) = (0, millis(now));
        }
        *count = (*count + 1) % FAILURES_TO_FREEZE;
        *count == 0
    }

    pub fn clear(&self) {
        self.0.lock().0 = 0;
    }
}

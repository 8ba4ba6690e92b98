//! Signed requests: HMAC-SHA256 over key, timestamp, nonce and the body's hash.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::{Key, canonical, secret};
use crate::clock::{Timestamp, millis};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::limits::Nonce;

const TOLERANCE: Duration = Duration::from_mins(5);
const NONCE_BYTES_MAX: usize = 128;
const STRIKES_TO_FREEZE: u32 = 5;
const STRIKES_WINDOW: Duration = Duration::from_mins(15);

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
pub struct Strikes(Mutex<(u32, u64)>);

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
        gateway: &Arc<Gateway>,
        key: Arc<Key>,
        body: Bytes,
    ) -> Result<Option<Box<Nonce>>, Failure> {
        let work = move |gateway: &Gateway| {
            if !self.covers(secret::hash(&body))
                && !canonical::hash(&body).is_some_and(|hash| self.covers(hash))
            {
                if key.strikes.add(gateway.clock.uptime()) {
                    gateway.store.edit_key(key.id, &|record| {
                        record.frozen = true;
                        Ok(())
                    })?;
                    gateway.follow_store()?;
                    tracing::warn!(key_id = %key.id, "frozen after repeated bad signatures");
                }
                return Err(Reason::SignatureInvalid.into());
            }
            // A slow upload can outlast its timestamp, and by then the first use may be forgotten.
            let now = gateway.clock.now();
            if now > self.valid_until {
                return Err(Reason::SignatureStale.into());
            }
            if let Some(shared) = &gateway.shared_rates {
                return Ok(Some(shared.nonce(key, &self.nonce, now.until(self.valid_until))));
            }
            let fresh = gateway.store.spend_nonce(key.id, &self.nonce, self.valid_until, now)?;
            // A replay proves nothing, so it does not clear the strikes.
            fresh.then(|| key.strikes.clear()).map(|()| None).ok_or(Reason::NonceReused.into())
        };
        gateway.off_thread(work).await
    }

    fn covers(&self, body_hash: [u8; 32]) -> bool {
        let message = [&self.preamble, hex::encode(body_hash).as_bytes()].concat();
        secret::hmac(self.secret.as_bytes(), &message).ct_eq(&self.claimed).into()
    }
}

impl Strikes {
    /// Returns whether the key is to be frozen, and then starts afresh.
    fn add(&self, now: Duration) -> bool {
        let (count, first_ms) = &mut *self.0.lock();
        if *count == 0 || millis(now) > *first_ms + millis(STRIKES_WINDOW) {
            (*count, *first_ms) = (0, millis(now));
        }
        *count = (*count + 1) % STRIKES_TO_FREEZE;
        *count == 0
    }

    pub fn clear(&self) {
        self.0.lock().0 = 0;
    }
}

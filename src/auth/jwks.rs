//! An issuer's published keys, fetched in the background.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::Jwk;
use serde::Deserialize;
use tokio::sync::Notify;

use crate::base::clock::{Clock, millis};
use crate::base::outbound;
use crate::config::WebUrl;
use crate::errors::{Failure, Reason};

const REFRESH_INTERVAL: Duration = Duration::from_mins(5);
/// A token with an unknown key id asks for a fetch, but anyone can send one, so only this often.
const ON_DEMAND_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const FETCH_WAIT_MAX: Duration = Duration::from_secs(2);
const DOCUMENT_BYTES_MAX: u64 = 256 * 1024;
/// Bounds the work for a token that names no key.
const CANDIDATES_MAX: usize = 4;

type Keys = Vec<(Option<String>, DecodingKey)>;

pub struct KeySet {
    pub url: WebUrl,
    /// The last good fetch, which outlasts any that fail.
    keys: ArcSwapOption<Keys>,
    wanted: Arc<Notify>,
    fetched: Notify,
    fetching: AtomicBool,
    next_on_demand_ms: AtomicU64,
    maintained: AtomicBool,
}

impl KeySet {
    pub fn new(url: WebUrl) -> Self {
        let (keys, wanted, fetched, next_on_demand_ms, maintained) = Default::default();
        Self { url, keys, wanted, fetched, fetching: true.into(), next_on_demand_ms, maintained }
    }

    pub fn maintain(self: &Arc<Self>) {
        if !self.maintained.swap(true, Relaxed) {
            tokio::spawn(keep_fresh(Arc::downgrade(self)));
        }
    }

    /// The keys that could have signed a token with this key id.
    pub async fn candidates(
        &self,
        id: Option<&str>,
        clock: &Clock,
    ) -> Result<Vec<DecodingKey>, Failure> {
        let fetched = self.fetched.notified();
        if let Some(known) = self.known(id).filter(|known| !known.is_empty()) {
            return Ok(known);
        }
        let now_ms = millis(clock.uptime());
        let take_turn =
            |next_ms| (now_ms >= next_ms).then_some(now_ms + millis(ON_DEMAND_INTERVAL));
        if !self.fetching.load(Relaxed)
            && self.next_on_demand_ms.fetch_update(Relaxed, Relaxed, take_turn).is_ok()
        {
            self.fetching.store(true, Relaxed);
            self.wanted.notify_one();
        }
        if self.fetching.load(Relaxed) {
            let _ = tokio::time::timeout(FETCH_WAIT_MAX, fetched).await;
        }
        self.known(id).ok_or_else(|| Failure::briefly(Reason::TokenKeysUnavailable))
    }

    fn known(&self, wanted: Option<&str>) -> Option<Vec<DecodingKey>> {
        let keys = self.keys.load();
        let fitting =
            keys.as_ref()?.iter().filter(|(id, _)| wanted.is_none() || id.as_deref() == wanted);
        Some(fitting.take(CANDIDATES_MAX).map(|(_, key)| key.clone()).collect())
    }
}

async fn keep_fresh(set: Weak<KeySet>) {
    while let Some(set) = set.upgrade() {
        let url = set.url.clone();
        let pause = match tokio::task::spawn_blocking(move || fetch(&url))
            .await
            .unwrap_or_else(|died| Err(died.into()))
        {
            Ok(keys) => {
                set.keys.store(Some(Arc::new(keys)));
                REFRESH_INTERVAL
            }
            Err(error) => {
                tracing::warn!(%error, "cannot fetch jwt.jwks_url");
                if set.keys.load().is_some() { ON_DEMAND_INTERVAL } else { RETRY_INTERVAL }
            }
        };
        set.fetching.store(false, Relaxed);
        set.fetched.notify_waiters();
        let wanted = set.wanted.clone();
        drop(set);
        let _ = tokio::time::timeout(pause, wanted.notified()).await;
    }
}

fn fetch(url: &WebUrl) -> anyhow::Result<Keys> {
    #[derive(Deserialize)]
    struct Document {
        keys: Vec<serde_json::Value>,
    }
    let mut response = outbound::agent().get(url.as_str()).call()?;
    let document: Document =
        response.body_mut().with_config().limit(DOCUMENT_BYTES_MAX).read_json()?;
    // A set may hold keys of kinds that are of no use here, and those must not spoil the rest.
    let signing =
        document.keys.into_iter().filter(|key| key["use"] != "enc" && key["kty"] != "oct");
    let usable = signing.filter_map(|key| serde_json::from_value::<Jwk>(key).ok());
    Ok(usable
        .filter_map(|key| Some((key.common.key_id.clone(), DecodingKey::from_jwk(&key).ok()?)))
        .collect())
}

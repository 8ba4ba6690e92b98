//! Issuing, rotating and showing a key, for the operator and for a customer.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rest::Answer;
use crate::auth::{secret, signing_secret};
use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId};
use crate::domain::{KeyRecord, KeySettings};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::store::{KeyRow, NewKey};

const OVERLAP_DEFAULT: Duration = Duration::from_hours(24);

/// What both the operator and the customer are shown of a key.
#[derive(Serialize, JsonSchema)]
pub struct KeySummary {
    id: KeyId,
    /// These two are only in the answer that makes them.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    #[serde(flatten)]
    settings: KeySettings,
    revoked: bool,
    frozen: bool,
    /// Only for a key that a customer gave to an agent by OAuth.
    #[serde(skip_serializing_if = "Option::is_none")]
    oauth: Option<bool>,
    created_at: Timestamp,
    /// The UTC day of its last billable call.
    #[schemars(with = "Option<String>")]
    last_used: Option<jiff::civil::Date>,
}

impl KeySummary {
    /// `key` is its text, if that has just been made.
    pub fn of(row: &KeyRow, key: Option<String>) -> Self {
        let KeyRow { id, ref record, created_at, last_used, .. } = *row;
        let signing = key.as_ref().zip(record.signing_salt.as_ref());
        let secret = signing.map(|(key, salt)| signing_secret(key.as_bytes(), salt));
        let KeyRecord { ref settings, revoked, frozen, .. } = *record;
        let oauth = record.grant.is_some().then_some(true);
        Self {
            id,
            key,
            secret,
            settings: settings.clone(),
            revoked,
            frozen,
            oauth,
            created_at,
            last_used,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    overlap: Option<String>,
}

impl Rotation {
    /// How long the old text goes on working.
    pub fn overlap(&self) -> Answer<Duration> {
        let overlap =
            self.overlap.as_deref().map_or(Ok(OVERLAP_DEFAULT), humantime::parse_duration);
        overlap.map_err(|_| {
            Failure::invalid("body.overlap", "expected a time such as \"24h\" or \"0s\"")
        })
    }
}

/// Returns the key and its text.
pub async fn issue(
    gateway: &Arc<Gateway>,
    account: AccountId,
    record: KeyRecord,
    keys_max: Option<u16>,
) -> Answer<(KeyRow, String)> {
    let text = secret::generate();
    let new = NewKey { account, digest: secret::digest(text.as_bytes()), record, keys_max };
    let row = gateway.change(move |it| it.store.create_key(&new, it.clock.now())).await?;
    Ok((row, text))
}

/// The key keeps its id, and with it its terms, rates and quotas.
pub async fn rotate(
    gateway: &Arc<Gateway>,
    id: KeyId,
    overlap: Duration,
) -> Answer<(KeyRow, String)> {
    let key = gateway.auth.directory.key_with_id(id);
    if key.is_some_and(|key| key.record.load().grant.is_some()) {
        return Err(Failure::invalid(
            "params.id",
            "an agent's grant has no text to rotate; revoke it",
        ));
    }
    let text = secret::generate();
    let digest = secret::digest(text.as_bytes());
    let row = gateway
        .change(move |it| it.store.rotate_key(id, digest, it.clock.now().after(overlap)))
        .await?;
    Ok((row, text))
}

pub fn parse_id(text: &str) -> Answer<KeyId> {
    text.parse().map_err(|()| Reason::KeyIdUnknown.into())
}

//! Making a key's text, for the operator and for a customer.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rest::Answer;
use crate::auth::{secret, signing_secret};
use crate::base::ids::{AccountId, KeyId};
use crate::domain::KeyRecord;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::store::{KeyRow, NewKey};

const OVERLAP_DEFAULT: Duration = Duration::from_hours(24);

/// These are only in the answer that makes them.
#[derive(Default, Serialize, JsonSchema)]
pub struct Secrets {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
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

pub async fn issue(
    gateway: &Arc<Gateway>,
    account: AccountId,
    record: KeyRecord,
    keys_max: Option<u16>,
) -> Answer<(KeyRow, Secrets)> {
    let text = secret::generate();
    let new = NewKey { account, digest: secret::digest(text.as_bytes()), record, keys_max };
    let row = gateway.change(move |it| it.store.create_key(&new, it.clock.now())).await?;
    Ok(with_secrets(row, text))
}

/// The key keeps its id, and with it its terms, rates and quotas.
pub async fn rotate(
    gateway: &Arc<Gateway>,
    id: KeyId,
    overlap: Duration,
) -> Answer<(KeyRow, Secrets)> {
    let text = secret::generate();
    let digest = secret::digest(text.as_bytes());
    let row = gateway
        .change(move |it| it.store.rotate_key(id, digest, it.clock.now().after(overlap)))
        .await?;
    Ok(with_secrets(row, text))
}

pub fn parse_id(text: &str) -> Answer<KeyId> {
    text.parse().map_err(|()| Reason::KeyIdUnknown.into())
}

fn with_secrets(row: KeyRow, text: String) -> (KeyRow, Secrets) {
    let secret = row.record.signing_salt.as_ref().map(|salt| signing_secret(text.as_bytes(), salt));
    (row, Secrets { key: Some(text), secret })
}

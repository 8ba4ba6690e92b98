//! Finding out what happened to one request.

use axum::Json;
use schemars::JsonSchema;
use serde::Serialize;

use super::{Answer, State};
use crate::api::rest::extract::Id;
use crate::observe::Recollection;
use crate::store::FoundEntries;

/// Request ids have no index, which every charge would have to pay for.
const ENTRIES_SEARCHED: i64 = 1_000_000;

#[derive(Serialize, JsonSchema)]
pub struct Findings {
    #[serde(flatten)]
    recent: Recollection,
    #[serde(flatten)]
    ledger: FoundEntries,
}

pub async fn look_up(admin: State, Id(id): Id) -> Answer<Json<Findings>> {
    let findings = admin.gateway.report(move |gateway| {
        Ok(Findings {
            recent: gateway.telemetry.recent.recall(&id),
            ledger: gateway.store.find_entries(&id, ENTRIES_SEARCHED)?,
        })
    });
    findings.await.map(Json)
}

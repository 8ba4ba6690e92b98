//! The overview's charts.

use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Answer, State};
use crate::api::rest::extract::Query;
use crate::observe::{Chart, Range};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ActivityQuery {
    #[serde(default)]
    range: Range,
}

pub async fn show(admin: State, Query(query): Query<ActivityQuery>) -> Answer<Json<Chart>> {
    let chart = admin.gateway.off_thread(move |gateway| {
        // With the disk full the operator still gets to look, at figures that lag.
        let _ = gateway.save_activity();
        Chart::read(query.range, gateway.clock.now(), |step, from| {
            gateway.store.activity(step, from)
        })
    });
    Ok(Json(chart.await?))
}

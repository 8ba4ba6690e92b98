//! An account's whole ledger as CSV, streamed a page at a time.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use futures_util::stream::try_unfold;
use serde_json::Value;

use super::answers::Csv;
use crate::base::ids::AccountId;
use crate::gateway::Gateway;
use crate::store::{Entry, Page, StoreError};

const ENTRIES_PER_PAGE: u32 = 2000;
const COLUMNS: [&str; 19] = [
    "id",
    "at",
    "kind",
    "amount",
    "key",
    "api",
    "endpoint",
    "request_id",
    "model",
    "uncollected",
    "owed",
    "refund_of",
    "reason",
    "units",
    "tiers",
    "list_price",
    "discount",
    "plan_credit",
    "plan",
];

/// If the store fails part way, the connection breaks, so that a short file never looks whole.
pub fn ledger(gateway: Arc<Gateway>, account: AccountId) -> Csv {
    let first = Some(Page { after: None, limit: ENTRIES_PER_PAGE });
    let pages = try_unfold((gateway, first), move |(gateway, page)| async move {
        let Some(page) = page else { return Ok::<_, StoreError>(None) };
        let (text, last) = gateway
            .off_thread(move |gateway| {
                let entries = gateway.store.entries(account, page)?;
                let text = write(&entries, page.after.is_none())?;
                Ok::<_, StoreError>((text, entries.last().map(|entry| entry.id)))
            })
            .await?;
        Ok(Some((text, (gateway, last.map(|id| Page { after: Some(id), ..page })))))
    });
    Csv(axum::body::Body::from_stream(pages))
}

fn write(entries: &[Entry], with_header: bool) -> io::Result<Vec<u8>> {
    let mut csv = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    if with_header {
        csv.write_record(COLUMNS)?;
    }
    for Entry { id, at, kind, amount, key, api, endpoint, request_id, details } in entries {
        let detail = |name| details.get(name).and_then(|value| value.as_str());
        let texts = [api.as_deref(), endpoint.as_deref(), Some(request_id), detail("model")];
        csv.serialize((
            id,
            at,
            kind,
            amount,
            key,
            texts.map(|text| text.map(inert)),
            ["uncollected", "owed"].map(detail),
            details.get("refund_of").and_then(|id| id.as_i64()),
            detail("reason").map(inert),
            details.get("units").and_then(|units| units.as_u64()),
            details.get("tiers").map(describe_tiers),
            ["list_price", "discount", "plan_credit"].map(detail),
            detail("plan").map(inert),
        ))?;
    }
    csv.into_inner().map_err(|error| error.into_error())
}

/// Such as `3 at 0.00 and 2 at 0.006`.
fn describe_tiers(tiers: &Value) -> String {
    let describe =
        |it: &Value| format!("{} at {}", it["units"], it["price"].as_str().unwrap_or_default());
    tiers.as_array().into_iter().flatten().map(describe).collect::<Vec<_>>().join(" and ")
}

/// A spreadsheet runs a cell that looks like a formula, and callers choose their request ids. Where
/// the list separator is a semicolon, a cell starts after each of those too.
fn inert(text: &str) -> Cow<'_, str> {
    let is_formula = |cell: &str| {
        cell.trim_start_matches([' ', '"', '\r', '\n']).starts_with(['=', '+', '-', '@'])
    };
    let cells = text.split_inclusive([';', '\t', '\r', '\n']);
    if !cells.clone().any(is_formula) {
        return text.into();
    }
    cells.flat_map(|cell| [if is_formula(cell) { "'" } else { "" }, cell]).collect()
}

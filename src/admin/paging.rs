//! Lists come in pages: pass an answer's `next` back as `cursor` until it is null.

use axum::Json;
use serde::Serialize;
use serde_json::{Value, json};

use super::Answer;
use crate::errors::Failure;
use crate::store::Page;

const LIMIT_DEFAULT: u32 = 100;
const LIMIT_MAX: u32 = 1000;

/// Asks for one row more than `limit`, which is how [`listing`] knows that there is a next page.
pub fn page(cursor: Option<i64>, limit: Option<u32>) -> Answer<Page> {
    match limit.unwrap_or(LIMIT_DEFAULT) {
        limit @ 1..=LIMIT_MAX => Ok(Page { after: cursor, limit: limit + 1 }),
        _ => Err(Failure::invalid(
            "query.limit",
            format_args!("expected a number from 1 to {LIMIT_MAX}"),
        )),
    }
}

/// `rows` pairs each item with its number in the store.
pub fn listing<T: Serialize>(
    name: &str,
    page: Page,
    rows: impl IntoIterator<Item = (i64, T)>,
) -> Json<Value> {
    let (mut numbers, mut items): (Vec<i64>, Vec<T>) = rows.into_iter().unzip();
    let mut next = None;
    if items.len() == page.limit as usize {
        items.pop();
        numbers.pop();
        next = numbers.last().map(i64::to_string);
    }
    Json(json!({ name: items, "next": next }))
}

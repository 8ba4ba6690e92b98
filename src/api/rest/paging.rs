//! Lists come in pages: pass an answer's `next` back as `cursor` until it is null.

use axum::Json;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Answer;
use crate::errors::Failure;
use crate::store::{Entry, Page, UsageRow};

const LIMIT_DEFAULT: u32 = 100;
const LIMIT_MAX: u32 = 1000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Paging {
    /// The `next` of the page before.
    cursor: Option<i64>,
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
}

impl Paging {
    pub fn page(&self) -> Answer<Page> {
        page(self.cursor, self.limit)
    }
}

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

/// Something that comes in lists.
pub trait Item: Serialize + JsonSchema {
    const PLURAL: &str;
}

impl Item for Entry {
    const PLURAL: &str = "entries";
}

impl Item for UsageRow {
    const PLURAL: &str = "usage";
}

pub struct Listing<T> {
    items: Vec<T>,
    next: Option<String>,
}

/// `rows` pairs each item with its number in the store.
pub fn listing<T>(page: Page, rows: impl IntoIterator<Item = (i64, T)>) -> Listing<T> {
    let (mut numbers, mut items): (Vec<i64>, Vec<T>) = rows.into_iter().unzip();
    let mut next = None;
    if items.len() == page.limit as usize {
        items.pop();
        numbers.pop();
        next = numbers.last().map(i64::to_string);
    }
    Listing { items, next }
}

impl<T: Item> IntoResponse for Listing<T> {
    fn into_response(self) -> Response {
        Json(json!({ T::PLURAL: self.items, "next": self.next })).into_response()
    }
}

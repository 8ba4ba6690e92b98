//! Earlier turns of a conversation. Everything here blocks on the store.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{ID_BYTES, VALUES_MAX, input};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::base::json::count_values;
use crate::errors::{Failure, Reason};
use crate::store::{Store, StoreError, Turn};

/// Of all the earlier turns together.
const CHAIN_BYTES_MAX: usize = 16 * 1024 * 1024;
/// How many responses one request may refer to.
const REFERRED_MAX: usize = 1000;

#[derive(Deserialize)]
struct Response<'a> {
    #[serde(borrow)]
    output: &'a RawValue,
}

/// The items of the response `last` and of all before it, oldest first.
pub fn recall(
    store: &dyn Store,
    now: Timestamp,
    account: Option<AccountId>,
    last: &str,
    depth_max: usize,
) -> Result<Vec<Value>, Failure> {
    let (mut chain, mut next, mut bytes) = (Vec::<Turn>::new(), Some(last.to_owned()), 0);
    while let Some(id) = next {
        if chain.iter().any(|turn| turn.id == id) {
            return Err(Reason::HistoryCycle.into());
        }
        if chain.len() == depth_max {
            return Err(Reason::HistoryTooDeep.into());
        }
        let turn = find(store, now, account, &id)?;
        bytes += turn.input.len() + turn.response.len();
        if bytes > CHAIN_BYTES_MAX {
            return Err(too_large());
        }
        next = turn.previous.clone();
        chain.push(turn);
    }
    let (mut items, mut values) = (Vec::new(), 0);
    for turn in chain.iter().rev() {
        let Response { output } = serde_json::from_str(&turn.response).map_err(damaged)?;
        for list in [&turn.input, output.get()] {
            values += count_values(list.as_bytes());
            if values > VALUES_MAX {
                return Err(too_large());
            }
            items.append(&mut serde_json::from_str(list).map_err(damaged)?);
        }
    }
    Ok(items)
}

/// Puts in place of each `item_reference` the item of a stored response that it names.
pub fn resolve_references(
    store: &dyn Store,
    now: Timestamp,
    account: Option<AccountId>,
    items: &mut [Value],
) -> Result<(), Failure> {
    let (mut outputs, mut bytes, mut values) = (HashMap::<String, Vec<Value>>::new(), 0, 0);
    let mut count = |json: &str| {
        (bytes, values) = (bytes + json.len(), values + count_values(json.as_bytes()));
        // What is read counts, and so does each copy that is made of it.
        (bytes <= 2 * CHAIN_BYTES_MAX && values <= 2 * VALUES_MAX)
            .then_some(())
            .ok_or_else(too_large)
    };
    for item in items.iter_mut().filter(|item| input::kind_of(item) == "item_reference") {
        let Some(id) = item["id"].as_str().and_then(response_of) else { continue };
        if !outputs.contains_key(&id) {
            if outputs.len() == REFERRED_MAX {
                return Err(Reason::HistoryTooDeep.into());
            }
            let stored = store.response(account.ok_or(Reason::HistoryNotFound)?, &id, now);
            let stored = stored.map_err(unavailable)?.ok_or(Reason::HistoryNotFound)?;
            let Response { output } = serde_json::from_str(&stored).map_err(damaged)?;
            count(output.get())?;
            outputs.insert(id.clone(), serde_json::from_str(output.get()).map_err(damaged)?);
        }
        let found = outputs.get(&id).into_iter().flatten().find(|it| it["id"] == item["id"]);
        *item = found.ok_or(Reason::HistoryNotFound)?.clone();
        count(&item.to_string())?;
    }
    Ok(())
}

/// An item's id is its kind, the digits of its response's id, and its position.
fn response_of(item: &str) -> Option<String> {
    let digits = item.split_once('_')?.1.get(..2 * ID_BYTES)?;
    digits.bytes().all(|it| it.is_ascii_hexdigit()).then(|| format!("resp_{digits}"))
}

fn damaged(error: serde_json::Error) -> Failure {
    Failure::from(Reason::Internal).because(error)
}

/// Another account's response is reported as not found.
pub fn find(
    store: &dyn Store,
    now: Timestamp,
    account: Option<AccountId>,
    id: &str,
) -> Result<Turn, Failure> {
    let found = store.turn(account.ok_or(Reason::HistoryNotFound)?, id, now);
    Ok(found.map_err(unavailable)?.ok_or(Reason::HistoryNotFound)?)
}

fn too_large() -> Failure {
    Failure::from(Reason::BodyTooLarge)
        .saying("The earlier turns are over 16 MiB or 100,000 JSON values")
}

pub fn unavailable(error: StoreError) -> Failure {
    Failure::briefly(Reason::HistoryUnavailable).because(error)
}

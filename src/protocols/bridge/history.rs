//! Earlier turns of a conversation. Everything here blocks on the store.

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::VALUES_MAX;
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::base::json::count_values;
use crate::errors::{Failure, Reason};
use crate::store::{Store, StoreError, Turn};

/// Of all the earlier turns together.
const CHAIN_BYTES_MAX: usize = 16 * 1024 * 1024;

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
    let damaged = |error| Failure::from(Reason::Internal).because(error);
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

//! Earlier turns of a conversation. Everything here blocks on the store.

use serde_json::Value;

use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ids::AccountId;
use crate::store::{StoreError, Turn};

/// Of all the earlier turns together.
const CHAIN_BYTES_MAX: usize = 16 * 1024 * 1024;

/// The items of the response `last` and of all before it, oldest first.
pub fn recall(
    gateway: &Gateway,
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
        let turn = find(gateway, account, &id)?;
        bytes += turn.input.len() + turn.response.len();
        if bytes > CHAIN_BYTES_MAX {
            return Err(Failure::from(Reason::BodyTooLarge)
                .saying("The earlier turns are over 16 MiB together"));
        }
        next = turn.previous.clone();
        chain.push(turn);
    }
    let mut items = Vec::new();
    for turn in chain.iter().rev() {
        let parse = |json: &str| {
            serde_json::from_str::<Value>(json)
                .map_err(|error| Failure::from(Reason::Internal).because(error))
        };
        for mut list in [parse(&turn.input)?, parse(&turn.response)?["output"].take()] {
            items.append(list.as_array_mut().ok_or(Reason::Internal)?);
        }
    }
    Ok(items)
}

/// Another account's response is as unknown as one that never was.
pub fn find(gateway: &Gateway, account: Option<AccountId>, id: &str) -> Result<Turn, Failure> {
    let found =
        gateway.store.turn(account.ok_or(Reason::HistoryNotFound)?, id, gateway.clock.now());
    Ok(found.map_err(unavailable)?.ok_or(Reason::HistoryNotFound)?)
}

pub fn unavailable(error: StoreError) -> Failure {
    Failure::briefly(Reason::HistoryUnavailable).because(error)
}

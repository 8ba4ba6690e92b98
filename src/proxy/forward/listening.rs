//! Free streams that wait for notifications. They take no place from paying calls.

use std::net::IpAddr;

use pingora_limits::inflight::Guard;

use crate::admission::AdmissionControl;
use crate::auth::Caller;
use crate::catalog::Api;
use crate::errors::{Failure, Reason};

/// For one account and API, on each node.
const STREAMS_MAX: isize = 32;

pub fn take_slot(
    control: &AdmissionControl,
    api: &Api,
    caller: &Caller,
    client: IpAddr,
) -> Result<Guard, Failure> {
    let owner = caller.account().map(|account| account.id).ok_or(client);
    match control.in_flight.incr((&api.id, owner), 1) {
        (guard, open) if open <= STREAMS_MAX => Ok(guard),
        _ => Err(Failure::briefly(Reason::RateConcurrent)
            .saying(format!("Too Many Requests: {STREAMS_MAX} streams are open already"))),
    }
}

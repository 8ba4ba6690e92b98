//! The limit on JSON that is parsed whole. A parsed value takes far more memory than its text.

use crate::base::json::count_values;
use crate::errors::{Failure, Reason};

/// The most values in one message, and in all the earlier turns of a bridged request.
pub const VALUES_MAX: usize = 100_000;

pub fn check(request: &[u8]) -> Result<(), Failure> {
    if count_values(request) > VALUES_MAX {
        return Err(
            Failure::from(Reason::BodyTooLarge).saying("The request has over 100,000 JSON values")
        );
    }
    Ok(())
}

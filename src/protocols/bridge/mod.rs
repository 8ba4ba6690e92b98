//! OpenAI's Responses API, served from a provider that speaks only Chat Completions.
//!
//! All but `history` is pure: bytes and values in, bytes and values out.

mod call_state;
mod events;
pub mod history;
mod input;
mod output;
mod provider_error;
mod reduce;
mod request;
#[cfg(test)]
mod tests;
mod tools;
mod translator;

use std::fmt::Display;

pub use request::Request;
pub use translator::Translator;

use super::json_limit::VALUES_MAX;
use crate::base::ids::random_hex;
use crate::errors::{Failure, Reason};

/// What takes the place of `/responses` at the end of the path.
pub const UPSTREAM_PATH: &str = "/chat/completions";
const ID_BYTES: usize = 16;

/// What a path means to a bridged API.
pub enum Resource<'a> {
    Responses,
    Response(&'a str),
}

impl<'a> Resource<'a> {
    pub fn of(path: &'a str) -> Option<Self> {
        match path.rsplit_once('/')? {
            (_, "responses") => Some(Self::Responses),
            (parent, id) => parent.ends_with("/responses").then_some(Self::Response(id)),
        }
    }
}

fn new_id(kind: &str) -> String {
    format!("{kind}_{}", random_hex::<ID_BYTES>())
}

/// Names the part of the request that has no translation.
fn untranslatable(reason: Reason, field: impl Display) -> Failure {
    let field = field.to_string();
    Failure::from(reason).saying(format!(
        "{}: {}",
        reason.info().message,
        crate::base::text::clip(&field, 100)
    ))
}

fn invalid(field: impl Display, expected: &str) -> Failure {
    Failure::invalid(format!("body.{field}"), format_args!("expected {expected}"))
}

//! `GET /v1/models` of a metered API, which lists what the caller may use.

use std::sync::Arc;

use http::Method;

use crate::auth::Caller;
use crate::catalog::Api;
use crate::errors::{Reason, Reply};
use crate::protocols::metering::{self, Model};
use crate::protocols::path::Readings;

pub fn lists_models(method: &Method, path: &Readings<'_>) -> bool {
    method == Method::GET && below_models(&path.strict).is_some()
}

/// What follows `/v1/models` or a leading `/models`.
fn below_models(path: &[u8]) -> Option<&[u8]> {
    const MODELS: &[u8] = b"/v1/models";
    let rest = memchr::memmem::find(path, MODELS)
        .map(|at| &path[at + MODELS.len()..])
        .or(path.strip_prefix(b"/models"))?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
}

pub fn describe_models(api: &Api, caller: &Caller, path: &Readings<'_>) -> Result<Reply, Reason> {
    let wanted: Vec<u8> =
        percent_encoding::percent_decode(below_models(&path.strict).unwrap_or_default()).collect();
    let is_first =
        |model: &&Arc<Model>| api.model(&model.name).is_some_and(|first| Arc::ptr_eq(first, model));
    let usable =
        api.models.iter().filter(is_first).filter(|model| caller.may_use_model(&model.name));
    let listing = metering::listing(
        usable.filter(|model| wanted.is_empty() || model.name.as_bytes() == wanted),
        &api.slug,
    );
    let answer = if wanted.is_empty() {
        &listing
    } else {
        listing["data"].get(0).ok_or(Reason::ModelUnknown)?
    };
    Ok(Reply::json(200, answer))
}

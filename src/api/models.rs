//! `GET /v1/models` of a metered API, which lists what the caller may use.

use std::sync::Arc;

use http::Method;
use serde_json::json;

use crate::auth::Caller;
use crate::catalog::Api;
use crate::config::Unlisted;
use crate::errors::{Reason, Reply};
use crate::protocols::metering::{self, Model};
use crate::protocols::path::Readings;

/// Google's own list shows what is not for sale, so it is replaced where it is not passed on.
const GOOGLES: &[u8] = b"/v1beta/models";

pub fn lists_models(api: &Api, method: &Method, path: &Readings<'_>) -> bool {
    let is_googles = *path.strict == *GOOGLES && api.unlisted == Some(Unlisted::Refuse);
    method == Method::GET && (is_googles || below_models(&path.strict).is_some())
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
    if *path.strict == *GOOGLES {
        let describe = |it: &Arc<Model>| json!({ "name": format!("models/{}", it.name), "displayName": it.name });
        return Ok(Reply::json(
            200,
            &json!({ "models": usable.map(describe).collect::<Vec<_>>() }),
        ));
    }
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

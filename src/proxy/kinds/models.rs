//! Which model a request is charged for.

use std::sync::Arc;

use crate::auth::Caller;
use crate::catalog::{Api, RenderedPath};
use crate::errors::{Failure, Reason};
use crate::protocols::metering::{self, Model, ModelRequest};
use crate::protocols::path::Readings;

pub const ANOTHER_MODEL: &str = "the URL names another model";

/// Upstreams differ in which name they heed, so no name may lead to a dearer model than is charged.
pub fn choose_model<'a>(
    api: &'a Api,
    caller: &Caller,
    addressed: Option<String>,
    asked: &ModelRequest,
) -> Result<&'a Arc<Model>, Failure> {
    let model = match (&addressed, asked.model.as_deref()) {
        (None, named) => permitted(caller, api.model(named.ok_or(Reason::ModelMissing)?))?,
        (Some(addressed), named) => {
            let model = permitted(caller, api.model_known_as(addressed))?;
            // Gemini's bodies repeat the path's model with this prefix.
            let known =
                |name: &str| api.model_known_as(name.strip_prefix("models/").unwrap_or(name));
            if named.is_some_and(|name| !known(name).is_some_and(|it| Arc::ptr_eq(it, model))) {
                return Err(Failure::invalid("body.model", ANOTHER_MODEL));
            }
            model
        }
    };
    for other in &asked.other_models {
        if permitted(caller, api.model(other))?.is_dearer_than(model) {
            let message = "a fallback or a tool's model must not be dearer than this one";
            return Err(Failure::invalid("body.model", message));
        }
    }
    Ok(model)
}

/// An `upstream_path` that names a model for sale leads only to that model.
pub fn check_rendered(api: &Api, charged: &str, rendered: &RenderedPath) -> Result<(), Failure> {
    let named = Readings::of(&rendered.path).and_then(|it| metering::path::model_in(&it).ok()?);
    match named.and_then(|name| api.model_known_as(&name)) {
        Some(model) if *model.name != *charged => {
            Err(Failure::invalid("body.model", ANOTHER_MODEL))
        }
        _ => Ok(()),
    }
}

pub fn permitted<'a>(
    caller: &Caller,
    model: Option<&'a Arc<Model>>,
) -> Result<&'a Arc<Model>, Reason> {
    let model = model.ok_or(Reason::ModelUnknown)?;
    caller.may_use_model(&model.name).then_some(model).ok_or(Reason::ModelDenied)
}

//! Which model a request is charged for.

use std::sync::Arc;

use crate::auth::Caller;
use crate::catalog::{Api, RenderedPath};
use crate::domain::Item;
use crate::errors::{Failure, Reason};
use crate::protocols::metering::path::short_name;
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
        (None, named) => permitted(caller, named_by(api, named.ok_or(Reason::ModelMissing)?))?,
        (Some(addressed), named) => {
            let model = permitted(caller, known_as(api, addressed))?;
            if named
                .is_some_and(|name| !known_as(api, name).is_some_and(|it| Arc::ptr_eq(it, model)))
            {
                return Err(Failure::invalid("body.model", ANOTHER_MODEL));
            }
            model
        }
    };
    check_others(api, caller, model, asked).map(|()| model)
}

fn known_as<'a>(api: &'a Api, name: &str) -> Option<&'a Arc<Model>> {
    api.model_known_as(name).or_else(|| api.model_known_as(short_name(name)?))
}

/// A name in a body goes upstream as it is, so no alias will do.
fn named_by<'a>(api: &'a Api, name: &str) -> Option<&'a Arc<Model>> {
    api.model(name).or_else(|| api.model(short_name(name)?))
}

/// The whole call is charged at the prices of `model`.
fn check_others(
    api: &Api,
    caller: &Caller,
    model: &Model,
    ModelRequest { others, .. }: &ModelRequest,
) -> Result<(), Failure> {
    let refuse = |why| Err(Failure::invalid("body.model", why));
    let is_it = |name: &String| known_as(api, name).is_some_and(|it| it.name == model.name);
    if !others.repeats.iter().all(is_it) {
        return refuse("a request within this one names another model");
    }
    for name in &others.names {
        let other = permitted(caller, named_by(api, name))?;
        if other.is_dearer_than(model) {
            return refuse("a fallback or a tool's model must not be dearer than this one");
        }
        if other.is_renamed() {
            return refuse("the provider does not know a fallback or a tool's model by this name");
        }
    }
    let are_for_sale =
        || others.names_a_tools_model || api.models.iter().any(|it| it.sells(Item::Image));
    if others.has_image_tool && !model.sells(Item::Image) && are_for_sale() {
        return refuse("this model has no price for the images of a tool");
    }
    Ok(())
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

//! What an API with `models` does before admission.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use pingora::http::RequestHeader;
use pingora_proxy::Session;

use crate::auth::Caller;
use crate::catalog::{Api, Readings, RenderedPath};
use crate::errors::{Failure, Reason, Reply};
use crate::media;
use crate::metering::{self, Meter, Model, Order};

/// Parsing more than this would hold up the worker's other calls.
const PARSED_IN_PLACE_BYTES_MAX: usize = 256 * 1024;
const COMPLETIONS: &str = "/completions";
const ANOTHER_MODEL: &str = "the URL names another model";

/// What a path means to an API that sells tokens.
#[derive(Clone, Copy, PartialEq)]
pub enum PathKind {
    /// The list of models, or one of them.
    Models,
    Metered,
    /// Sold by the call, like any other.
    Unmetered,
}

impl PathKind {
    pub fn of(api: &Api, method: &Method, path: &Readings<'_>) -> Self {
        if api.models.is_empty() {
            Self::Unmetered
        } else if method == Method::GET && below_models(&path.strict).is_some() {
            Self::Models
        } else if api.endpoints.candidates(path).all(|(_, endpoint)| !endpoint.metered) {
            Self::Unmetered
        } else {
            Self::Metered
        }
    }

    /// Anything that could carry a prompt is metered, or it would be a way to get tokens free.
    pub fn is_metered(self, api: &Api, session: &Session, has_body: bool) -> bool {
        self == Self::Metered
            && (session.req_header().method == Method::POST || has_body || is_tunnel(api, session))
    }
}

fn is_tunnel(api: &Api, session: &Session) -> bool {
    api.providers[0].upstream.settings.websocket && session.is_upgrade_req()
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

/// What is known of a metered request before its body is parsed.
pub struct Target {
    task: metering::path::Task,
    /// The model that the path or the query names.
    model: Option<String>,
    /// Whether a stream from it has usage only on request.
    is_chat: bool,
    content_type: String,
}

impl Target {
    pub fn of(api: &Api, request: &RequestHeader, path: &Readings<'_>) -> Result<Self, Failure> {
        let mut model = metering::path::model_in(path)?;
        let query = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        for (_, named) in query.filter(|(name, _)| name.eq_ignore_ascii_case("model")) {
            if *model.get_or_insert_with(|| named.to_string()) != named {
                return Err(Failure::invalid("query.model", ANOTHER_MODEL));
            }
        }
        let mut types = request.headers.get_all(CONTENT_TYPE).into_iter();
        let content_type = types.next().filter(|_| types.next().is_none());
        Ok(Self {
            task: metering::path::task(path),
            model,
            is_chat: match &api.endpoints[api.endpoints.charged_for(path)].upstream_path {
                Some(template) => template.contains(COMPLETIONS),
                None => memchr::memmem::find(&path.loose, COMPLETIONS.as_bytes()).is_some(),
            },
            content_type: content_type.and_then(|it| it.to_str().ok()).unwrap_or_default().into(),
        })
    }

    /// The bridge keeps the caller's path up to its last segment, and the query.
    pub fn check_bridged(&self, api: &Api, meter: &Meter) -> Result<(), Failure> {
        let agrees = |name: &String| {
            api.model_known_as(name).is_some_and(|it| *it.name == *meter.model_name())
        };
        let agreed = self.model.as_ref().is_none_or(agrees);
        agreed.then_some(()).ok_or_else(|| Failure::invalid("body.model", ANOTHER_MODEL))
    }
}

/// Returns the meter, and the body to send in place of the caller's, if any.
pub async fn meter(
    api: &Api,
    caller: &Caller,
    target: Target,
    body: Bytes,
) -> Result<(Meter, Option<String>), Failure> {
    let Target { task, model: addressed, is_chat, content_type } = target;
    let (is_large, edits) = (body.len() > PARSED_IN_PLACE_BYTES_MAX, api.requests_usage && is_chat);
    let parse = move || {
        let edited = if edits { metering::ask_for_usage(&body)? } else { None };
        Ok::<_, Failure>((Order::read(body, &content_type)?, edited))
    };
    let (order, edited) = match is_large {
        false => parse()?,
        // The bound on buffered bodies is what bounds this queue.
        true => tokio::task::spawn_blocking(parse).await.map_err(|_| Reason::Internal)??,
    };
    let mut meter = Meter::new(choose_model(api, caller, addressed, &order)?.clone(), order, task);
    if edited.is_some() {
        meter.hide_usage_event();
    }
    Ok((meter, edited))
}

/// Upstreams differ in which name they heed, so no name may lead to a dearer model than is charged.
fn choose_model<'a>(
    api: &'a Api,
    caller: &Caller,
    addressed: Option<String>,
    order: &Order,
) -> Result<&'a Arc<Model>, Failure> {
    let model = match (&addressed, order.model.as_deref()) {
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
    for other in &order.other_models {
        if permitted(caller, api.model(other))?.is_dearer_than(model) {
            let message = "a fallback or a tool's model must not be dearer than this one";
            return Err(Failure::invalid("body.model", message));
        }
    }
    Ok(model)
}

/// An `upstream_path` that names a model for sale leads only to that model.
pub fn check_rendered(api: &Api, meter: &Meter, rendered: &RenderedPath) -> Result<(), Failure> {
    let named = Readings::of(&rendered.path).and_then(|it| metering::path::model_in(&it).ok()?);
    match named.and_then(|name| api.model_known_as(&name)) {
        Some(model) if *model.name != *meter.model_name() => {
            Err(Failure::invalid("body.model", ANOTHER_MODEL))
        }
        _ => Ok(()),
    }
}

/// Refuses a request whose tokens could not be counted.
pub fn check_meterable(api: &Api, session: &Session) -> Result<(), Failure> {
    if is_tunnel(api, session) {
        let message = "Tokens cannot be counted over a WebSocket";
        return Err(Failure::from(Reason::JsonInvalid).saying(message));
    }
    let plain = media::is_identity(session.req_header().headers.get(CONTENT_ENCODING));
    plain.then_some(()).ok_or(Reason::EncodingUnsupported.into())
}

pub fn permitted<'a>(
    caller: &Caller,
    model: Option<&'a Arc<Model>>,
) -> Result<&'a Arc<Model>, Reason> {
    let model = model.ok_or(Reason::ModelUnknown)?;
    caller.may_use_model(&model.name).then_some(model).ok_or(Reason::ModelDenied)
}

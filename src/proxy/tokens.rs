//! What an API with `models` does before admission.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use http::header::CONTENT_ENCODING;
use pingora_proxy::Session;

use crate::auth::Caller;
use crate::catalog::{Api, Readings};
use crate::errors::{Failure, Reason, Reply};
use crate::media;
use crate::metering::{self, Meter, Model, Order};

/// Parsing more than this would hold up the worker's other calls.
const PARSED_IN_PLACE_BYTES_MAX: usize = 256 * 1024;

/// What a path means to an API that sells tokens.
#[derive(Clone, Copy, PartialEq)]
pub enum PathKind {
    /// The list of models, or one of them.
    Models,
    Generation,
    Embedding,
    /// Sold by the call, like any other.
    Unmetered,
}

impl PathKind {
    pub fn of(api: &Api, method: &Method, path: &Readings<'_>) -> Self {
        let path_is = |name: &str| {
            path.strict.ends_with(name.as_bytes()) && path.loose.ends_with(name.as_bytes())
        };
        if api.models.is_empty() {
            Self::Unmetered
        } else if method == Method::GET && below_models(&path.strict).is_some() {
            Self::Models
        } else if api.endpoints.candidates(path).all(|(_, endpoint)| !endpoint.metered) {
            Self::Unmetered
        } else if path_is("/embeddings") {
            Self::Embedding
        } else {
            Self::Generation
        }
    }

    /// Anything that could carry a prompt is metered, or it would be a way to get tokens free.
    pub fn is_metered(self, api: &Api, session: &Session, has_body: bool) -> bool {
        matches!(self, Self::Generation | Self::Embedding)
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

pub async fn meter(
    api: &Api,
    caller: &Caller,
    kind: PathKind,
    body: Bytes,
) -> Result<Meter, Failure> {
    let bytes = body.len();
    let order = match bytes {
        0..=PARSED_IN_PLACE_BYTES_MAX => Order::read(&body)?,
        // The bound on buffered bodies is what bounds this queue.
        _ => tokio::task::spawn_blocking(move || Order::read(&body))
            .await
            .map_err(|_| Reason::Internal)??,
    };
    let model = permitted(caller, api.model(&order.model))?;
    Ok(Meter::new(model.clone(), &order, bytes, kind == PathKind::Generation))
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

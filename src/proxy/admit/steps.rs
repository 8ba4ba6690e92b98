//! The five steps of admission that follow finding the API.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use crate::api::{models, stored_responses};
use crate::auth::Caller;
use crate::catalog::Api;
use crate::errors::{Failure, Reply};
use crate::incoming::{Incoming, body, spend};
use crate::proxy::forward::{Attempts, Forward, RequestBody, Response, Selection};
use crate::proxy::kinds::{self, Intent};

pub enum Decision {
    Forward(Box<Forward>),
    /// Tollgate answers by itself, and it is no error.
    Answer(Box<Reply>),
}

/// `rest_at` is where in the path the upstream's part begins.
pub async fn admit(
    request: &mut Incoming<'_>,
    api: &Arc<Api>,
    rest_at: usize,
) -> Result<Decision, Failure> {
    let (gateway, control) = (request.gateway, &request.gateway.admission);

    // Authenticate.
    let (caller, nonce) = request.identify(&api.auth).await?;

    // Authorize, and learn what is asked for.
    let (mut selection, intent) = authorize(request, api, &caller, rest_at)?;
    let watcher = match intent {
        Intent::Flat => None,
        Intent::Priced(kind) => Some(Box::pin(kind.read(request, &caller, &mut selection)).await?),
        Intent::Models => {
            spend(gateway, nonce).await?;
            let listing = models::describe_models(api, &caller, &request.upstream_path(rest_at)?)?;
            return Ok(Decision::Answer(listing.into()));
        }
        Intent::StoredResponse => {
            spend(gateway, nonce).await?;
            let stored = Box::pin(stored_responses::serve(request, &caller)).await?;
            return Ok(Decision::Answer(stored.into()));
        }
    };
    render_path(request, &mut selection)?;

    // Check the rates.
    let (cost, started) = (&selection.cost_max, request.call.started);
    let now = if request.body.is_some() { gateway.clock.uptime() } else { started };
    let rated = match caller.account() {
        Some(account) if selection.buys_nothing => {
            spend(gateway, nonce).await?;
            control.check_free_rate(account.id)
        }
        _ => control.check_rates(&request.catalog.plans, &caller, cost, nonce, now).await?,
    };

    // Reserve.
    let mut admission = control.reserve(rated, &caller, cost).await?;

    // Check the target.
    let head = request.session.req_header();
    let attempts = Attempts::begin(control, &selection, &caller, head, started, now).await?;

    admission.proceed();
    let (body, response) = (take_body(request), Response::default());
    Ok(Decision::Forward(
        Forward { selection, watcher, caller, admission, attempts, body, response }.into(),
    ))
}

/// Selects the endpoint whose price applies, and finds what the request is for.
fn authorize(
    request: &mut Incoming<'_>,
    api: &Arc<Api>,
    caller: &Caller,
    rest_at: usize,
) -> Result<(Selection, Intent), Failure> {
    caller.check_api(&api.id)?;
    let has_body = !request.session.is_body_empty();
    api.check_method(&request.session.req_header().method)?;
    if api.max_body_bytes.is_some() {
        api.check_body_size(body::content_length(request.headers()).unwrap_or(0))?;
    }
    let path = request.upstream_path(rest_at)?;
    let intent = Intent::of(api, request, rest_at, &path, has_body);
    // Any key may list the models that it may use.
    if intent != Intent::Models {
        caller.check_endpoints(api.endpoints.candidates(&path).map(|(_, it)| &*it.id))?;
    }
    Ok((Selection::flat(api, api.endpoints.charged_for(&path), rest_at), intent))
}

/// Fills in the endpoint's `upstream_path`, if it has one.
fn render_path(request: &Incoming<'_>, selection: &mut Selection) -> Result<(), Failure> {
    let Some(template) = &selection.endpoint().upstream_path else { return Ok(()) };
    let look_up = |fact| match fact {
        Some(fact) => request.call.look_up(fact),
        None => selection.model.clone(),
    };
    let rendered = template.render(look_up, request.session.req_header().uri.query())?;
    if let Some(model) = &selection.model {
        kinds::check_rendered(&selection.api, model, &rendered)?;
    }
    selection.rendered_path = Some(rendered.into());
    Ok(())
}

fn take_body(request: &mut Incoming<'_>) -> RequestBody {
    let body = match request.body.take() {
        Some(whole) => whole,
        None if request.session.is_body_done() => Bytes::new(),
        None => return RequestBody::Streamed(BytesMut::new()),
    };
    request.call.upload.is_finished = true;
    RequestBody::Whole(body)
}

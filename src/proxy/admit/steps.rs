//! The five steps of admission that follow finding the API.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use crate::api::{models, stored_responses};
use crate::auth::Caller;
use crate::catalog::{Api, Candidates};
use crate::errors::{Failure, Reply};
use crate::incoming::body::Trust;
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
    let mut candidates = authorize(request, api, &caller, rest_at)?;
    if candidates.have_conditions() {
        Box::pin(apply_conditions(request, &mut candidates)).await?;
    }
    let (mut selection, intent, unlisted) = select(request, api, &caller, candidates, rest_at)?;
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
    unlisted.map_or(Ok(()), Err)?;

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
    if api.sends_cost_headers {
        // A header whose figure is not known is left out.
        let _ = Box::pin(control.learn_budgets(&caller, &admission)).await;
    }

    // Check the target.
    let head = request.session.req_header();
    let attempts =
        Attempts::begin(control, &mut selection, &caller, head, request.call, now).await?;

    admission.proceed();
    let (mut body, response) = (take_body(request), Response::default());
    selection.name_model_in(&mut body);
    Ok(Decision::Forward(
        Forward { selection, watcher, caller, admission, attempts, body, response }.into(),
    ))
}

/// Returns the endpoints that the request's path and method may mean.
fn authorize<'a>(
    request: &Incoming<'_>,
    api: &'a Api,
    caller: &Caller,
    rest_at: usize,
) -> Result<Candidates<'a>, Failure> {
    let head = request.session.req_header();
    caller.check_api(&api.id)?;
    api.check_method(&head.method)?;
    if api.max_body_bytes.is_some() {
        api.check_body_size(body::content_length(&head.headers).unwrap_or(0))?;
    }
    Ok(api.endpoints.candidates(&request.upstream_path(rest_at)?, head))
}

/// Narrows the candidates by their `when`, and reads the body first if that could matter.
async fn apply_conditions(
    request: &mut Incoming<'_>,
    candidates: &mut Candidates<'_>,
) -> Result<(), Failure> {
    let mut body = Bytes::new();
    if !request.session.is_body_empty() && candidates.need_body(request.session.req_header()) {
        body = request.whole_body(body::BYTES_MAX_DEFAULT, Trust::Proven).await?;
    }
    let (bytes, head) = (body.len(), request.session.req_header());
    let work = candidates.apply_conditions(head, body);
    candidates.narrow(body::parse(bytes, work).await?);
    Ok(())
}

/// Selects the endpoint whose price applies, and finds what the request is for.
///
/// On an API that has not set `unlisted`, the refusal of a route is returned to be made last, so that a
/// request which has another fault keeps its code.
fn select(
    request: &mut Incoming<'_>,
    api: &Arc<Api>,
    caller: &Caller,
    mut candidates: Candidates<'_>,
    rest_at: usize,
) -> Result<(Selection, Intent, Option<Failure>), Failure> {
    let selection = Selection::flat(api, candidates.choose()?, rest_at);
    let intent = Intent::of(request, &selection, &candidates)?;
    // Any key may list the models that it may use.
    if intent != Intent::Models {
        caller.check_endpoints(candidates.iter().map(|endpoint| &*endpoint.id))?;
    }
    let (head, rest) = (request.session.req_header(), request.path_from(rest_at));
    let unlisted = match intent {
        Intent::Models | Intent::StoredResponse => None,
        _ => kinds::check_listed(api, head, rest, selection.endpoint(), &candidates).err(),
    };
    match unlisted {
        Some(refusal) if api.unlisted.is_some() => Err(refusal),
        unlisted => Ok((selection, intent, unlisted)),
    }
}

/// Fills in the endpoint's `upstream_path`, if it has one.
fn render_path(request: &Incoming<'_>, selection: &mut Selection) -> Result<(), Failure> {
    let model = selection.model.as_ref().map(|model| &*model.name);
    let query = request.session.req_header().uri.query();
    let Some(rendered) = selection.render_path(request.call, model, query)? else { return Ok(()) };
    if let Some(model) = model {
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

//! From a request head to an admitted call, or to the reason why not.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::Version;
use pingora_proxy::Session;

use super::attempts::Attempts;
use super::call::Call;
use super::cors::CorsGrant;
use super::forward::{Forward, Selection};
use super::incoming::{Incoming, spend};
use super::kinds::{self, ApiKind, Intent};
use super::own_routes::status;
use super::request_body::RequestBody;
use super::{Proxy, body, headers, legacy};
use crate::api::threescale;
use crate::auth::{self, Caller};
use crate::base::request_id::RequestId;
use crate::base::test_hooks;
use crate::catalog::{Api, Catalog, RenderedPath, Route};
use crate::downstream::forwarded;
use crate::errors::{Failure, Reason, Reply};

pub enum Decision {
    Forward,
    /// Tollgate answers by itself, and it is no error.
    Answer(Box<Reply>),
}

/// The first step: it resolves the API, or finds that the route is one of Tollgate's own.
pub async fn decide(
    proxy: &Proxy,
    session: &mut Session,
    call: &mut Call,
) -> Result<Decision, Failure> {
    let (gateway, catalog) = (&proxy.gateway, proxy.gateway.catalog.load());
    set_limits(session, &catalog);
    let route = catalog.route(session.req_header().uri.path());
    call.note_request(&catalog, route.api(), session);
    if let Some(unreadable_head) = call.failure.take() {
        return Err(unreadable_head);
    }
    // A change that the other process of an upgrade has just made must count here too.
    if gateway.auth.catch_up.is_wanted() && gateway.ledger.is_in_touch() {
        Box::pin(gateway.auth.catch_up.wait()).await;
    }
    if let Some(answer) = call.cors.as_ref().and_then(|cors| cors.preflight(session.req_header())) {
        return Ok(Decision::Answer(answer.into()));
    }
    let mut request = Incoming { gateway, catalog: &catalog, session, call, body: None };
    let decision = match route {
        Route::Api { api, rest_at } => request.admit(api, rest_at).await,
        Route::Legacy { api, id_chars } => Box::pin(request.admit_legacy(api, id_chars)).await,
        Route::Ambiguous(_) => Err(Reason::PathInvalid.into()),
        Route::ThreeScale(operation) => {
            Box::pin(request.serve_3scale(operation, gateway.ledger.charge_writer(proxy.worker)))
                .await
        }
        Route::Agents { rest_at } => Box::pin(request.serve_agents(proxy, rest_at)).await,
        Route::Deduct => Box::pin(request.deduct()).await,
        Route::Deduction { id_at } => Box::pin(request.read_deduction(id_at)).await,
        Route::Statement => Box::pin(request.read_statement()).await,
        Route::TopUp => Box::pin(request.order_top_up()).await,
        Route::ThreeScaleStatus => request.answer_probe(threescale::backend_status()),
        Route::Health => request.answer_probe(status(200, "ok")),
        Route::Readiness if gateway.is_ready() => request.answer_probe(status(200, "ready")),
        Route::Readiness => request.answer_probe(status(503, "not ready")),
        // The contract looks for a credential before it looks the API up.
        Route::UnknownApi => {
            Err(auth::credential(request.headers()).err().unwrap_or(Reason::ApiUnknown).into())
        }
        Route::Nowhere => Err(Reason::RouteNotFound.into()),
    };
    decision.map_err(|failure| match &catalog.portal {
        Some(portal) => portal.point_to_top_up(failure),
        None => failure,
    })
}

impl Incoming<'_> {
    /// The other five steps. `rest_at` is where in the path the upstream's part begins.
    async fn admit(&mut self, api: &Arc<Api>, rest_at: usize) -> Result<Decision, Failure> {
        let (gateway, control) = (self.gateway, &self.gateway.admission);

        // Authenticate.
        let (caller, nonce) = self.identify(&api.auth).await?;

        // Authorize, and learn what is asked for.
        let (endpoint, intent) = self.authorize(api, &caller, rest_at)?;
        let kind = match intent {
            Intent::Flat => None,
            Intent::Free(free) => {
                spend(gateway, nonce).await?;
                let reply = Box::pin(free.answer(self, api, &caller, rest_at)).await?;
                return Ok(Decision::Answer(reply.into()));
            }
            Intent::Priced(priced) => {
                Some(Box::pin(priced.read(self, api, &caller, rest_at)).await?)
            }
        };
        let rendered_path = self.render_path(api, endpoint, &caller, kind.as_deref())?;
        let provider = kind.as_ref().map_or(0, |kind| kind.provider());
        let selection =
            Selection { api: api.clone(), endpoint, provider, rest_at, rendered_path, kind };
        let cost = selection.cost_max();

        // Check the rates.
        let now = if self.body.is_some() { gateway.clock.uptime() } else { self.call.started };
        let rated = match caller
            .account()
            .filter(|_| selection.kind.as_ref().is_some_and(|it| it.is_free()))
        {
            Some(account) => {
                spend(gateway, nonce).await.map(|()| control.check_free_rate(account.id))?
            }
            None => control.check_rates(&self.catalog.plans, &caller, &cost, nonce, now).await?,
        };

        // Reserve.
        let mut admission = control.reserve(rated, &caller, &cost).await?;

        // Check the target.
        let (request, started) = (self.session.req_header(), self.call.started);
        let attempts = Attempts::begin(control, &selection, &caller, request, started, now).await?;

        admission.proceed();
        let whole = self.body.take().or_else(|| self.session.is_body_done().then(Bytes::new));
        self.call.upload.is_finished = whole.is_some();
        let body = whole.map_or(RequestBody::Streamed(BytesMut::new()), RequestBody::Whole);
        let forward = Forward::new(selection, caller, admission, attempts, body);
        self.call.forward = Some(forward.into());
        test_hooks::panic_if_asked(self.headers(), "request");
        body::invite(self.session).await?;
        Ok(Decision::Forward)
    }

    /// Returns the position of the endpoint whose price applies, and what the request is for.
    fn authorize(
        &mut self,
        api: &Api,
        caller: &Caller,
        rest_at: usize,
    ) -> Result<(usize, Intent), Failure> {
        caller.check_api(&api.id)?;
        let has_body = !self.session.is_body_empty();
        let request = self.session.req_header();
        api.check_method(&request.method)?;
        if api.max_body_bytes.is_some() {
            api.check_body_size(body::content_length(&request.headers).unwrap_or(0))?;
        }
        let path = self.upstream_path(rest_at)?;
        let intent = Intent::of(api, self.session, rest_at, &path, has_body);
        if intent.is_scoped_by_endpoint() {
            caller.check_endpoints(api.endpoints.candidates(&path).map(|(_, it)| &*it.id))?;
        }
        Ok((api.endpoints.charged_for(&path), intent))
    }

    /// Fills in the endpoint's `upstream_path`, if it has one.
    fn render_path(
        &self,
        api: &Api,
        endpoint: usize,
        caller: &Caller,
        kind: Option<&dyn ApiKind>,
    ) -> Result<Option<Box<RenderedPath>>, Failure> {
        let Some(template) = &api.endpoints[endpoint].upstream_path else { return Ok(None) };
        let lookup = |fact| match fact {
            Some(fact) => headers::look_up(fact, caller, self.call.client),
            None => kind.map(|kind| kind.model().to_owned()),
        };
        let rendered = template.render(lookup, self.session.req_header().uri.query())?;
        kind.map_or(Ok(()), |kind| kinds::check_rendered(api, kind.model(), &rendered))?;
        Ok(Some(rendered.into()))
    }

    async fn admit_legacy(
        &mut self,
        api: Option<&Arc<Api>>,
        id_chars: usize,
    ) -> Result<Decision, Failure> {
        legacy::check(id_chars, self.headers())?;
        let whole_path = self.session.req_header().uri.path().len();
        let decision = match api {
            Some(api) => self.admit(api, whole_path).await,
            None => Err(Reason::KeyWrongApi.into()),
        };
        decision.map_err(legacy::reword)
    }
}

fn set_limits(session: &mut Session, catalog: &Catalog) {
    let timeout = Some(catalog.clients.timeout.0);
    session.set_read_timeout(timeout);
    session.set_pipelining_enabled(true);
    match session.req_header().version {
        // Flow control can stall one stream while the socket, which has its own timer, stays free.
        Version::HTTP_2 => session.set_write_timeout(timeout),
        Version::HTTP_10 => session.set_ignore_info_resp(true),
        _ => {}
    }
}

impl Call {
    /// Notes what every answer to this request needs, a refusal included.
    fn note_request(&mut self, catalog: &Catalog, api: Option<&Arc<Api>>, session: &Session) {
        let request = &session.req_header().headers;
        let cors = api.map_or(&catalog.cors, |api| &api.cors);
        self.id = RequestId::of(request);
        self.is_proxied = catalog.clients.trusts(self.client);
        if self.is_proxied {
            self.client = forwarded::address(self.client, request, &catalog.clients);
        }
        self.dialect = api.map_or(catalog.dialect, |api| api.dialect);
        self.security_headers = api.map_or(catalog.security_headers, |api| api.security_headers);
        self.cors = cors.as_ref().map(|cors| CorsGrant::new(cors, request));
        self.api = api.cloned();
    }
}

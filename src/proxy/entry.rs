//! From a request head to an admitted call, or to the reason why not.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, Method, Version};
use pingora_proxy::Session;

use super::attempts::Attempts;
use super::bridging::{self, Bridging};
use super::call::Call;
use super::cors::CorsGrant;
use super::forward::Forward;
use super::outcome::Answer;
use super::tokens::{self, PathKind};
use super::visit::{Visit, bounds, spend};
use super::{Proxy, body, client, headers, legacy};
use crate::admission::{self, Cost};
use crate::auth::{self, Caller};
use crate::bridge::Resource;
use crate::catalog::{Api, Catalog, Readings, Route};
use crate::errors::{Failure, Reason, Reply};
use crate::metering::Meter;
use crate::request_id::RequestId;
use crate::test_hooks;

pub enum Entry {
    Forward,
    /// Tollgate answers by itself, and it is no error.
    Answer(Box<Reply>),
}

pub async fn enter(
    proxy: &Proxy,
    session: &mut Session,
    call: &mut Call,
) -> Result<Entry, Failure> {
    let (gateway, catalog) = (&proxy.gateway, proxy.gateway.catalog.load());
    set_limits(session, &catalog);
    let request = session.req_header();
    let route = catalog.route(request.uri.path());
    introduce(call, &catalog, route.api(), &request.headers);
    if let Some(answer) = call.cors.as_ref().and_then(|cors| cors.preflight(request)) {
        return Ok(Entry::Answer(answer.into()));
    }
    let mut visit = Visit { gateway, catalog: &catalog, session, call, body: None };
    match route {
        Route::Api { api, rest_at } => visit.buy(api, rest_at).await,
        Route::Legacy { api, id_chars } => Box::pin(visit.buy_legacy(api, id_chars)).await,
        Route::Ambiguous(_) => Err(Reason::PathInvalid.into()),
        Route::ThreeScale(operation) => {
            Box::pin(visit.serve_3scale(operation, gateway.ledger.till(proxy.worker))).await
        }
        Route::Deduct => Box::pin(visit.deduct()).await,
        Route::Deduction { id_at } => Box::pin(visit.read_deduction(id_at)).await,
        Route::Statement => Box::pin(visit.read_statement()).await,
        // The contract looks for a credential before it looks the API up.
        Route::UnknownApi => {
            Err(auth::credential(visit.headers()).err().unwrap_or(Reason::ApiUnknown).into())
        }
        Route::Nowhere => Err(Reason::RouteNotFound.into()),
    }
}

impl Visit<'_> {
    async fn buy(&mut self, api: &Arc<Api>, rest_at: usize) -> Result<Entry, Failure> {
        let (caller, nonce) = self.identify(&api.door).await?;
        caller.check_api(api)?;

        let request = self.session.req_header();
        api.check_method(&request.method)?;
        if api.max_body_bytes.is_some() {
            api.check_body_size(body::content_length(&request.headers).unwrap_or(0))?;
        }
        let path = Readings::of(request.uri.path().get(rest_at..).unwrap_or_default())
            .ok_or(Reason::PathInvalid)?;
        let kind = PathKind::of(api, &request.method, &path);
        if kind == PathKind::Models {
            spend(self.gateway, nonce).await?;
            return Ok(Entry::Answer(tokens::describe_models(api, &caller, &path)?.into()));
        }
        caller.check_path(api, &path)?;
        let endpoint = api.endpoints.charged_for(&path);

        let resource = api
            .bridges_responses
            .then(|| Resource::of(request.uri.path().get(rest_at..)?))
            .flatten();
        if let Some(Resource::Response(id)) = resource {
            spend(self.gateway, nonce).await?;
            let stored =
                Box::pin(bridging::serve_stored(self.gateway, &caller, &request.method, id));
            return Ok(Entry::Answer(stored.await?.into()));
        }
        let bridged = resource.is_some() && request.method == Method::POST;
        let has_body = !self.session.is_body_empty();
        let (meter, bridging) = match bridged || kind.is_metered(api, self.session, has_body) {
            true => {
                let (meter, bridging) =
                    Box::pin(self.read_order(api, &caller, rest_at, bridged)).await?;
                (Some(meter), bridging)
            }
            false => (None, None),
        };
        let rendered_path = match &api.endpoints[endpoint].upstream_path {
            Some(template) => {
                let lookup = |fact| match fact {
                    Some(fact) => headers::look_up(fact, &caller, self.call.client),
                    None => meter.as_ref().map(|meter| meter.model_name().to_owned()),
                };
                let rendered = template.render(lookup, self.session.req_header().uri.query())?;
                meter.iter().try_for_each(|meter| tokens::check_rendered(api, meter, &rendered))?;
                Some(rendered.into())
            }
            None => None,
        };
        let provider = meter.as_deref().map_or(0, Meter::provider);
        let price = api.endpoints[endpoint].price;
        let cost = meter.as_ref().map_or(Cost::of_call(price, 0), |meter| meter.bound(price));

        let now = if self.body.is_some() { self.gateway.clock.uptime() } else { self.call.started };
        let mut admission =
            admission::admit(self.gateway, &self.catalog.plans, &caller, &cost, nonce, now).await?;
        let attempts = Attempts::begin(
            self.gateway,
            api,
            &api.providers[provider].upstream,
            caller.account().map(|account| account.id),
            &self.session.req_header().method,
            self.call.started,
            now,
        )
        .await?;
        admission.proceed();

        let (api, body) = (api.clone(), self.body.take());
        self.call.forward = Some(Box::new(Forward {
            api,
            caller,
            endpoint,
            provider,
            rest_at,
            rendered_path,
            body,
            meter,
            bridging,
            attempts,
            admission,
            head: None,
            answer: Answer::Nothing,
            is_success: false,
            upload_active_at: (!self.session.is_body_done()).then(Instant::now),
            delivery: None,
            mapping: None,
        }));
        test_hooks::panic_if_asked(self.headers(), "request");
        body::invite(self.session).await?;
        Ok(Entry::Forward)
    }

    /// Reads what the body asks of a model, and translates it if it is for the bridge.
    async fn read_order(
        &mut self,
        api: &Arc<Api>,
        caller: &Caller,
        rest_at: usize,
        bridged: bool,
    ) -> Result<(Box<Meter>, Option<Box<Bridging>>), Failure> {
        let body = self.whole_body(body::BYTES_MAX_DEFAULT, body::Sender::Proven).await?;
        tokens::check_meterable(api, self.session)?;
        let bounds = bounds(self.gateway, self.catalog, self.call, body::BYTES_MAX_DEFAULT);
        let request = self.session.req_header();
        let path = request.uri.path().get(rest_at..).and_then(Readings::of);
        let target = tokens::Target::of(api, request, &path.ok_or(Reason::PathInvalid)?)?;
        if !bridged {
            let (meter, edited) = tokens::meter(api, caller, target, body).await?;
            if let Some(edited) = edited {
                self.body = None;
                self.body = Some(bounds.count(edited.as_bytes()).await?);
            }
            return Ok((meter.into(), None));
        }
        let translated = bridging::translate(self.gateway, api, caller, body, bounds).await?;
        target.check_bridged(api, &translated.meter)?;
        self.body = Some(translated.body);
        Ok((translated.meter, Some(translated.bridging)))
    }

    async fn buy_legacy(
        &mut self,
        api: Option<&Arc<Api>>,
        id_chars: usize,
    ) -> Result<Entry, Failure> {
        legacy::check(id_chars, self.headers())?;
        let whole_path = self.session.req_header().uri.path().len();
        let bought = match api {
            Some(api) => self.buy(api, whole_path).await,
            None => Err(Reason::KeyWrongApi.into()),
        };
        bought.map_err(legacy::reword)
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

/// Notes what every answer to this request needs, a refusal included.
fn introduce(call: &mut Call, catalog: &Catalog, api: Option<&Arc<Api>>, request: &HeaderMap) {
    call.id = RequestId::of(request);
    call.client = client::address(call.client, request, &catalog.clients.trusted_proxies);
    call.dialect = api.map_or(catalog.dialect, |api| api.dialect);
    call.cors = api
        .map_or(&catalog.cors, |api| &api.cors)
        .as_ref()
        .map(|cors| CorsGrant::new(cors, request));
    call.api = api.cloned();
}

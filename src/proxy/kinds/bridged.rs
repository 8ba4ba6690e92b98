//! Calls through the Responses bridge, which are translated both ways and billed by the token.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use http::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING,
};
use pingora::http::{RequestHeader, ResponseHeader};
use serde_json::json;
use tokio::sync::oneshot;

use super::tokens::{RequestTarget, TokenCall};
use super::{ApiKind, HeadFacts, models};
use crate::auth::Caller;
use crate::base::ids::AccountId;
use crate::base::media;
use crate::base::request_id::RequestId;
use crate::catalog::Api;
use crate::domain::{Cost, Money};
use crate::downstream::{Barrier, Connection};
use crate::errors::{Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::protocols::bridge::{self, Request, Resource, Translator, history};
use crate::protocols::metering::path::Task;
use crate::protocols::metering::{Meter, ModelRequest, Reading};
use crate::proxy::incoming::Incoming;
use crate::store::Turn;

/// How much of a request may be kept although no token pays for it, such as earlier reasoning.
const UNSENT_BYTES_MAX: usize = 1024 * 1024;

pub struct BridgedCall {
    /// Meters the provider's side of the call.
    tokens: TokenCall,
    translator: Translator,
    /// False once the provider has answered with an error, which passes through as it is.
    is_translating: bool,
    left_out: Option<String>,
    /// `None` if the response is not to be stored.
    history: Option<PendingTurn>,
    /// Keeps the request counted against the buffer quota, since the translator holds about as
    /// much.
    _request: Bytes,
}

/// All that is needed to store a turn, except its response.
struct PendingTurn {
    gateway: Arc<Gateway>,
    account: AccountId,
    input: String,
    retention: Duration,
    request_id: RequestId,
}

impl BridgedCall {
    /// Translates the request. The reservation covers the translation, and so the earlier turns too.
    pub async fn read(
        request: &mut Incoming<'_>,
        api: &Arc<Api>,
        caller: &Caller,
        target: RequestTarget,
        body: Bytes,
    ) -> Result<Self, Failure> {
        let gateway = request.gateway;
        // The balance is checked first, so that a caller with no money cannot make the store read a
        // whole conversation.
        let cheapest = api.models.iter().map(|model| model.price_at_most(1, 1)).min();
        gateway.admission.check_balance(caller, cheapest.unwrap_or_default()).await?;
        let (api_at_work, caller) = (api.clone(), caller.clone());
        let work = move |gateway: &Gateway| {
            let api = api_at_work;
            let (mut request, account) = (
                Request::read(&body, api.bridge_is_strict)?,
                caller.account().map(|account| account.id),
            );
            let model = models::permitted(&caller, api.model_known_as(request.model()))?;
            let keep = account
                .filter(|_| request.is_stored())
                .map(|id| (id, serde_json::to_string(request.items()).unwrap_or_default()));
            if keep.is_some() && !gateway.ledger.is_in_touch() {
                return Err(Failure::briefly(Reason::HistoryUnavailable));
            }
            let earlier = request
                .previous()
                .map(|id| {
                    history::recall(
                        &*gateway.store,
                        gateway.clock.now(),
                        account,
                        id,
                        api.history.depth,
                    )
                })
                .transpose()?;
            let body = request
                .translate(&model.name, model.max_output_tokens, earlier.unwrap_or_default())?
                .to_string();
            let kept_bytes = request.echo_bytes() + keep.as_ref().map_or(0, |(_, it)| it.len());
            if kept_bytes > body.len() + UNSENT_BYTES_MAX {
                let message = "Over 1 MiB of the input and metadata would be kept but not sent";
                return Err(Failure::from(Reason::BodyTooLarge).saying(message));
            }
            let asked = ModelRequest::read_json(body.as_bytes())?;
            let meter = Meter::new(model.clone(), asked, Task::Generate);
            let left_out = request.left_out();
            Ok::<_, Failure>((
                body,
                meter,
                left_out,
                Translator::new(request, gateway.clock.now()),
                keep,
            ))
        };
        let (body, meter, left_out, translator, keep) = gateway.off_thread(work).await?;
        let body = request.replace_body(body.as_bytes()).await?;
        target.check_bridged(api, &meter)?;
        let history = keep.map(|(account, input)| PendingTurn {
            gateway: gateway.clone(),
            account,
            input,
            retention: api.history.retention.0,
            request_id: request.call.id.clone(),
        });
        let tokens = TokenCall::new(meter);
        Ok(Self { tokens, translator, is_translating: true, left_out, history, _request: body })
    }

    fn translate(&mut self, piece: &[u8], end: bool) -> Result<(), Failure> {
        self.translator.feed(piece)?;
        if end { self.translator.finish(self.tokens.tokens()) } else { Ok(()) }
    }
}

impl ApiKind for BridgedCall {
    fn model(&self) -> &str {
        self.tokens.model()
    }

    fn provider(&self) -> usize {
        self.tokens.provider()
    }

    fn cost_max(&self, price: Money) -> Cost {
        self.tokens.cost_max(price)
    }

    fn left_out(&self) -> Option<&str> {
        self.left_out.as_deref()
    }

    fn rewrite_path(&self, path: &str) -> Option<String> {
        path.rsplit_once('/').map(|(base, _)| [base, bridge::UPSTREAM_PATH].concat())
    }

    fn on_request_head(&self, head: &mut RequestHeader) -> pingora::Result<()> {
        head.insert_header(ACCEPT_ENCODING, "identity")?;
        head.insert_header(CONTENT_TYPE, "application/json")
    }

    /// Puts our head in place of the provider's.
    fn on_response_head(
        &mut self,
        head: &mut ResponseHeader,
        facts: HeadFacts,
    ) -> pingora::Result<()> {
        self.is_translating = head.status.is_success();
        // The translation states the usage even where the status is not for sale.
        let is_billable = facts.is_billable || self.is_translating;
        self.tokens.on_response_head(head, HeadFacts { is_billable, ..facts })?;
        if !self.is_translating {
            return Ok(());
        }
        let unusable = |why| Err(Failure::from(Reason::BridgeOutput).because(why).into());
        if !facts.has_body {
            return unusable("it is empty");
        }
        if !media::is_identity(head.headers.get(CONTENT_ENCODING)) {
            return unusable("it is compressed, unasked");
        }
        let content_type = self.translator.begin(media::content_type(&head.headers))?;
        *head = ResponseHeader::build_no_case(200, Some(8))?;
        head.insert_header(CONTENT_TYPE, content_type)?;
        head.insert_header(CACHE_CONTROL, "no-cache")?;
        head.insert_header(TRANSFER_ENCODING, "chunked")
    }

    /// A response that fails is not stored.
    fn on_piece(&mut self, piece: &mut Option<Bytes>, end: bool) -> Result<(), Failure> {
        self.tokens.on_piece(piece, end)?;
        if !self.is_translating || self.translator.is_over() {
            return Ok(());
        }
        self.translate(piece.as_deref().unwrap_or_default(), end).inspect_err(|failure| {
            self.translator.fail(failure);
            self.history = None;
        })
    }

    /// The end of a response waits until it is stored, so that the next turn finds it on any node.
    fn after_piece(&mut self, piece: &mut Option<Bytes>, end: bool, caller: &Connection) {
        if self.is_translating {
            if let Some(turn) = self.history.take_if(|_| end) {
                caller.add_barrier(Barrier::Signalled(turn.store(&self.translator.response)));
            }
            *piece = self.translator.take_bytes();
        }
    }

    fn break_off(&mut self, failure: &Failure) -> Option<Bytes> {
        self.is_translating.then(|| {
            self.translator.fail_unless_told(failure);
            self.translator.take_bytes().unwrap_or_default()
        })
    }

    fn is_divisible(&self) -> bool {
        self.tokens.is_divisible()
    }

    fn awaits_report(&self) -> bool {
        self.tokens.awaits_report()
    }

    fn has_failed(&self) -> bool {
        self.tokens.has_failed()
    }

    fn usage(&self, price: Money, is_complete: bool) -> Option<Reading<'_>> {
        self.tokens.usage(price, is_complete)
    }
}

impl PendingTurn {
    /// The signal comes whether or not the store took the turn, since the caller has paid.
    fn store(self, response: &serde_json::Value) -> oneshot::Receiver<()> {
        let Self { gateway, account, input, retention, request_id } = self;
        let text = |name: &str| response[name].as_str().map(str::to_owned);
        let (id, previous) = (text("id").unwrap_or_default(), text("previous_response_id"));
        let turn = Turn { id, previous, input, response: response.to_string() };
        let (expires_at, (done, stored)) =
            (gateway.clock.now().after(retention), oneshot::channel());
        tokio::spawn(async move {
            let kept = gateway.off_thread(move |it| it.store.keep_turn(account, &turn, expires_at));
            if let Err(error) = kept.await {
                let message = "cannot store a response, so it cannot be continued";
                let log =
                    move || tracing::error!(%error, request_id = request_id.as_str(), message);
                tokio::task::spawn_blocking(log);
            }
            let _ = done.send(());
        });
        stored
    }
}

/// `GET` or `DELETE` of a stored response.
pub async fn serve_stored(
    gateway: &Arc<Gateway>,
    caller: &Caller,
    request: &RequestHeader,
) -> Result<Reply, Failure> {
    let (method, Some(Resource::Response(id))) =
        (&request.method, Resource::of(request.uri.path()))
    else {
        return Err(Reason::HistoryNotFound.into());
    };
    let (account, deleting, id) = (
        caller.account().ok_or(Reason::HistoryNotFound)?.id,
        method == Method::DELETE,
        id.to_owned(),
    );
    if !deleting && method != Method::GET {
        return Err(Failure::method_not_allowed(&[Method::GET, Method::DELETE]));
    }
    gateway.admission.pace_reads(account)?;
    let work = move |gateway: &Gateway| {
        let turn = history::find(&*gateway.store, gateway.clock.now(), Some(account), &id)?;
        if !deleting {
            return Ok(Reply::new(200, "application/json", turn.response));
        }
        gateway.store.forget_turn(account, &id).map_err(history::unavailable)?;
        Ok(Reply::json(200, &json!({ "id": id, "object": "response", "deleted": true })))
    };
    gateway.off_thread(work).await
}

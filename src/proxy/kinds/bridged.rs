//! Calls through the Responses bridge, which are translated both ways and billed by the token.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use http::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING,
};
use pingora::http::ResponseHeader;
use tokio::sync::oneshot;

use super::models;
use super::tokens::{self, IDENTITY, TokenCall};
use crate::auth::Caller;
use crate::base::ids::AccountId;
use crate::base::media;
use crate::base::request_id::RequestId;
use crate::catalog::Api;
use crate::domain::Cost;
use crate::downstream::{Barrier, Connection};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::protocols::bridge::{self, Request, Translator, history};
use crate::protocols::metering::path::Task;
use crate::protocols::metering::{Meter, ModelRequest};
use crate::proxy::forward::{Cut, HeadFacts, Selection, Standing, Usage, Watcher};
use crate::store::Turn;

/// How much of a request may be kept although no token pays for it, such as earlier reasoning.
const UNSENT_BYTES_MAX: usize = 1024 * 1024;
const JSON: &str = "application/json";

pub struct BridgedCall {
    /// Meters the provider's side of the call.
    tokens: TokenCall,
    translator: Translator,
    /// False once the provider has answered with an error, which passes through as it is.
    is_translating: bool,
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

/// A request, as the provider is to get it.
struct Translation {
    translator: Translator,
    body: String,
    meter: Meter,
    left_out: Option<String>,
    /// Whose turn to store, and its input.
    kept: Option<(AccountId, String)>,
}

/// The reservation covers the translated request, and so the earlier turns too.
pub async fn read(
    request: &mut Incoming<'_>,
    caller: &Caller,
    selection: &mut Selection,
) -> Result<BridgedCall, Failure> {
    let (target, body) = tokens::read_request(request, selection).await?;
    let (gateway, api, caller) = (request.gateway, selection.api.clone(), caller.clone());
    // The balance is checked first, so that a caller with no money cannot make the store read a
    // whole conversation.
    let cheapest = api.models.iter().map(|model| model.price_at_most(1, 1)).min();
    let cheapest = Cost::of_call(cheapest.unwrap_or_default(), 0);
    gateway.admission.check_balance(&request.catalog.plans, &caller, &cheapest).await?;
    let work = move |gateway: &Gateway| translate_request(gateway, &api, &caller, body);
    let Translation { translator, body, meter, left_out, kept } = gateway.off_thread(work).await?;
    let body = request.replace_body(body.as_bytes()).await?;
    target.check_bridged(&selection.api, &meter)?;

    let base = request.path_from(selection.rest_at).rsplit_once('/');
    selection.path = base.map(|(base, _)| [base, bridge::UPSTREAM_PATH].concat());
    let json = HeaderValue::from_static(JSON);
    selection.headers = vec![(ACCEPT_ENCODING, IDENTITY), (CONTENT_TYPE, json)];
    selection.left_out = left_out;
    let history = kept.map(|(account, input)| PendingTurn {
        gateway: gateway.clone(),
        account,
        input,
        retention: selection.api.history.retention.0,
        request_id: request.call.id.clone(),
    });
    let tokens = TokenCall::select(meter, request, JSON.into(), selection).await?;
    Ok(BridgedCall { tokens, translator, is_translating: true, history, _request: body })
}

/// Blocks, since it reads the earlier turns from the store.
fn translate_request(
    gateway: &Gateway,
    api: &Api,
    caller: &Caller,
    body: Bytes,
) -> Result<Translation, Failure> {
    let mut request = Request::read(&body, api.bridge_is_strict)?;
    let account = caller.account().map(|account| account.id);
    let model = models::permitted(caller, api.model_known_as(request.model()))?;
    let (store, now) = (&*gateway.store, gateway.clock.now());
    history::resolve_references(store, now, account, request.items_mut())?;
    let input = || serde_json::to_string(request.items()).unwrap_or_default();
    let kept = account.filter(|_| request.is_stored()).map(|account| (account, input()));
    if kept.is_some() && !gateway.ledger.is_in_touch() {
        return Err(Failure::briefly(Reason::HistoryUnavailable));
    }
    let earlier = match request.previous() {
        Some(id) => history::recall(store, now, account, id, api.history.depth)?,
        None => Default::default(),
    };
    let body = request.translate(&model.name, model.max_output_tokens, earlier)?.to_string();
    let kept_bytes = request.echo_bytes() + kept.as_ref().map_or(0, |(_, input)| input.len());
    if kept_bytes > body.len() + UNSENT_BYTES_MAX {
        let message = "Over 1 MiB of the input and metadata would be kept but not sent";
        return Err(Failure::from(Reason::BodyTooLarge).saying(message));
    }
    let meter =
        Meter::new(model.clone(), ModelRequest::read_json(body.as_bytes())?, Task::Generate);
    let (left_out, translator) =
        (request.left_out(), Translator::new(request, gateway.clock.now()));
    Ok(Translation { translator, body, meter, left_out, kept })
}

impl BridgedCall {
    fn translate(&mut self, piece: &[u8], end: bool) -> Result<(), Failure> {
        self.translator.feed(piece)?;
        if end { self.translator.finish(self.tokens.tokens()) } else { Ok(()) }
    }
}

impl Watcher for BridgedCall {
    /// Puts our head in place of the provider's.
    fn on_head(&mut self, head: &mut ResponseHeader, facts: HeadFacts) -> pingora::Result<()> {
        self.is_translating = head.status.is_success();
        // The translation states the usage even where the status is not for sale.
        let is_billable = facts.is_billable || self.is_translating;
        self.tokens.on_head(head, HeadFacts { is_billable, ..facts })?;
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
    fn on_piece(&mut self, piece: &mut Option<Bytes>, end: bool) -> Result<bool, Failure> {
        self.tokens.on_piece(piece, end)?;
        if self.is_translating
            && !self.translator.is_over()
            && let Err(failure) = self.translate(piece.as_deref().unwrap_or_default(), end)
        {
            self.translator.fail(&failure);
            self.history = None;
            return Err(failure);
        }
        Ok(false)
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

    fn on_cut(&mut self, cut: Cut<'_>) -> Option<Bytes> {
        self.tokens.on_cut(cut);
        let (Cut::Failure(failure), true) = (cut, self.is_translating) else { return None };
        self.translator.fail_unless_told(failure);
        Some(self.translator.take_bytes().unwrap_or_default())
    }

    fn standing(&self) -> Standing {
        self.tokens.standing()
    }

    fn usage(&self, is_complete: bool) -> Option<Usage<'_>> {
        self.tokens.usage(is_complete)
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

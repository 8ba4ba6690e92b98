//! The steps that only a call through the Responses bridge takes.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};
use pingora::http::ResponseHeader;
use pingora_proxy::Session;
use serde_json::json;
use tokio::sync::oneshot;

use super::body::Bounds;
use super::call::{Call, not_admitted};
use super::outcome::Answer;
use super::reply::head_is_out;
use super::tokens;
use crate::admission;
use crate::auth::Caller;
use crate::bridge::{Request, Translator, history};
use crate::catalog::Api;
use crate::downstream::Until;
use crate::errors::{Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::ids::AccountId;
use crate::media;
use crate::metering::{Meter, Order};
use crate::store::Turn;

/// How much of a request may be kept although no token pays for it, such as earlier reasoning.
const UNSENT_BYTES_MAX: usize = 1024 * 1024;

pub struct Bridging {
    translator: Translator,
    /// Whose the response is and its input, unless it is not to be stored.
    keep: Option<(AccountId, String)>,
    /// Stands in, among the buffered bodies, for what is kept of the request.
    _request: Bytes,
    bytes_given: usize,
}

/// A request that is ready for admission.
pub struct Translated {
    pub body: Bytes,
    pub meter: Box<Meter>,
    pub bridging: Box<Bridging>,
}

/// The reservation covers the translated request, and so the earlier turns too.
pub async fn translate(
    gateway: &Arc<Gateway>,
    api: &Arc<Api>,
    caller: &Caller,
    body: Bytes,
    bounds: Bounds<'_>,
) -> Result<Translated, Failure> {
    // Someone who can pay for nothing is not to make the store read a whole conversation.
    let cheapest = api.models.iter().map(|model| model.price_at_most(1, 1)).min();
    admission::check_balance(gateway, caller, cheapest.unwrap_or_default()).await?;
    let (api, caller) = (api.clone(), caller.clone());
    let work = move |gateway: &Gateway| {
        let (request, account) =
            (Request::read(&body)?, caller.account().map(|account| account.id));
        let model = tokens::permitted(&caller, api.model_known_as(request.model()))?;
        let keep = account
            .filter(|_| request.is_stored())
            .map(|id| (id, serde_json::to_string(request.items()).unwrap_or_default()));
        if keep.is_some() && !gateway.ledger.is_in_touch() {
            return Err(Failure::briefly(Reason::HistoryUnavailable));
        }
        let earlier = request
            .previous()
            .map(|id| history::recall(gateway, account, id, api.history.depth))
            .transpose()?;
        let body = request
            .to_chat(&model.name, model.max_output_tokens, &earlier.unwrap_or_default())?
            .to_string();
        let kept_bytes = request.metadata_bytes() + keep.as_ref().map_or(0, |(_, it)| it.len());
        if kept_bytes > body.len() + UNSENT_BYTES_MAX {
            let message = "Over 1 MiB of the input and metadata would be kept but not sent";
            return Err(Failure::from(Reason::BodyTooLarge).saying(message));
        }
        let meter = Meter::new(
            model.clone(),
            Order::read_json(body.as_bytes())?,
            crate::metering::path::Task::Generate,
        )
        .into();
        Ok::<_, Failure>((body, meter, Translator::new(&request, gateway.clock.now()), keep))
    };
    let (body, meter, translator, keep) = gateway.off_thread(work).await?;
    let body = bounds.count(body.as_bytes()).await?;
    let bridging = Bridging { translator, keep, _request: body.clone(), bytes_given: 0 }.into();
    Ok(Translated { body, meter, bridging })
}

/// `GET` or `DELETE` of a stored response.
pub async fn serve_stored(
    gateway: &Arc<Gateway>,
    caller: &Caller,
    method: &Method,
    id: &str,
) -> Result<Reply, Failure> {
    let (account, deleting, id) = (
        caller.account().ok_or(Reason::HistoryNotFound)?.id,
        method == Method::DELETE,
        id.to_owned(),
    );
    if !deleting && method != Method::GET {
        return Err(Failure::method_not_allowed(&[Method::GET, Method::DELETE]));
    }
    admission::pace_reads(gateway, account)?;
    let work = move |gateway: &Gateway| {
        let turn = history::find(gateway, Some(account), &id)?;
        if !deleting {
            return Ok(Reply::new(200, "application/json", turn.response));
        }
        gateway.store.forget_turn(account, &id).map_err(history::unavailable)?;
        Ok(Reply::json(200, &json!({ "id": id, "object": "response", "deleted": true })))
    };
    gateway.off_thread(work).await
}

impl Bridging {
    /// Our head, in place of the provider's.
    pub fn head(&mut self, provider: &ResponseHeader) -> pingora::Result<ResponseHeader> {
        let header = |name| provider.headers.get(name).and_then(|value| value.to_str().ok());
        if !media::is_identity(provider.headers.get(CONTENT_ENCODING)) {
            return Err(Failure::from(Reason::BridgeOutput)
                .because("it is compressed, unasked")
                .into());
        }
        let mut head = ResponseHeader::build_no_case(200, Some(8))?;
        head.insert_header(
            CONTENT_TYPE,
            self.translator.begin(header(CONTENT_TYPE).unwrap_or_default())?,
        )?;
        head.insert_header(CACHE_CONTROL, "no-cache")?;
        head.insert_header(TRANSFER_ENCODING, "chunked").map(|()| head)
    }

    /// What ends the caller's response, when the provider's has broken off or cannot be paid for.
    pub fn break_off(&mut self, failure: &Failure) -> Option<Bytes> {
        self.translator.fail_unless_told(failure);
        self.translator.take_bytes()
    }
}

/// Translates a piece of the provider's body. A response that fails is free, and is not stored.
pub fn on_body(
    session: &Session,
    call: &mut Call,
    piece: Option<Bytes>,
    end: bool,
) -> Result<(), Failure> {
    let forward = call.forward.as_mut().ok_or_else(not_admitted)?;
    let (Some(bridging), Some(meter)) = (&mut forward.bridging, &forward.meter) else {
        return Ok(());
    };
    let translator = &mut bridging.translator;
    if !translator.is_over() {
        let fed = translator.feed(&piece.unwrap_or_default());
        if let Err(failure) =
            fed.and_then(|()| if end { translator.finish(meter.tokens()) } else { Ok(()) })
        {
            translator.fail(&failure);
            forward.answer = Answer::NotBillable;
            (bridging.keep, call.failure) = (None, Some(failure));
        }
    }
    // An error hangs up on the provider, but Pingora also drops the pieces that it has not written yet.
    let all_written = head_is_out(session) && session.body_bytes_sent() >= bridging.bytes_given;
    call.failure.clone().filter(|_| all_written && !end).map_or(Ok(()), Err)
}

/// What is ready for the caller. The end of a response waits until it is stored, so that the next turn
/// finds it on any node.
pub fn take_output(gateway: &Arc<Gateway>, call: &mut Call, end: bool) -> Option<Bytes> {
    let forward = call.forward.as_mut()?;
    let Bridging { translator, keep, bytes_given, .. } = forward.bridging.as_deref_mut()?;
    if let Some((account, input)) = keep.take_if(|_| end) {
        let text = |name: &str| translator.response[name].as_str().map(str::to_owned);
        let (id, previous) = (text("id").unwrap_or_default(), text("previous_response_id"));
        let turn = Turn { id, previous, input, response: translator.response.to_string() };
        let (gateway, expires_at) =
            (gateway.clone(), gateway.clock.now().after(forward.api.history.retention.0));
        let ((done, stored), request_id) = (oneshot::channel(), call.id.as_str().to_owned());
        call.connection.hold_output(Until::Signalled(stored));
        tokio::spawn(async move {
            // The caller has paid, and gets the answer either way.
            let kept = gateway.off_thread(move |it| it.store.keep_turn(account, &turn, expires_at));
            if let Err(error) = kept.await {
                let message = "cannot store a response, so it cannot be continued";
                tokio::task::spawn_blocking(move || tracing::error!(%error, request_id, message));
            }
            let _ = done.send(());
        });
    }
    translator.take_bytes().inspect(|bytes| *bytes_given += bytes.len())
}

//! The answers within an MCP session. A priced result passes only once it is charged, on any stream.
//!
//! Each message is held until it is whole. If a stream can be resumed, the result may come again, on
//! any node, so whoever claims it in the store first is the one that charges for it.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::http::ResponseHeader;
use serde_json::value::RawValue;

use super::settle;
use crate::admission::outcome::Answer;
use crate::base::media;
use crate::domain::{Cost, TOOL_LABEL};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::protocols::mcp::{AnswerWatch, Sale, Ticket, Verdict};
use crate::proxy::forward::{Admitted, SessionAnswer};
use crate::store::StoreError;

const MESSAGE_BYTES_MAX: usize = 64 * 1024 * 1024;

pub fn on_head(answer: &mut SessionAnswer, head: &mut ResponseHeader) -> pingora::Result<()> {
    if !media::is_identity(head.headers.get(CONTENT_ENCODING)) {
        return Err(Failure::from(Reason::UpstreamGarbled)
            .because("it is compressed, unasked")
            .into());
    }
    answer.is_event_stream = media::is_event_stream(&head.headers);
    match head.remove_header(&CONTENT_LENGTH) {
        Some(_) => head.insert_header(TRANSFER_ENCODING, "chunked"),
        None => Ok(()),
    }
}

pub async fn on_piece(
    admitted: &mut Admitted<'_>,
    piece: &mut Option<Bytes>,
    end: bool,
) -> Result<(), Failure> {
    let Some(answer) = &mut admitted.forward.selection.session_answer else { return Ok(()) };
    let (bytes, mut messages) = (piece.take().unwrap_or_default(), Vec::new());
    match answer.is_event_stream {
        true => messages = answer.splitter.feed(&bytes),
        false => answer.splitter.hold(&bytes),
    }
    if answer.splitter.held_bytes() > MESSAGE_BYTES_MAX {
        return Err(Failure::from(Reason::UpstreamGarbled).because("a message is over 64 MiB"));
    }
    messages.extend(end.then(|| answer.splitter.take_rest()));
    let mut passed = Vec::new();
    for message in messages {
        passed.append(&mut pass(admitted, message).await?);
    }
    *piece = (!passed.is_empty()).then(|| passed.into());
    Ok(())
}

/// Returns what the caller is sent for one whole event or body.
async fn pass(admitted: &mut Admitted<'_>, message: Vec<u8>) -> Result<Vec<u8>, Failure> {
    let is_billable = admitted.forward.response.answer == Answer::Billable;
    let Some(answer) = &mut admitted.forward.selection.session_answer else { return Ok(message) };
    let (is_event, mut watch) = (answer.is_event_stream, AnswerWatch::new(answer.is_event_stream));
    watch.feed(&message);
    answer.is_resumable |= watch.is_resumable;
    let Some(verdict) = watch.verdict else { return Ok(message) };
    let own = answer.request.as_ref();
    let ticket = watch.id.as_deref().and_then(Ticket::from_json);
    // A server that does not repeat the id still answers the request whose stream this is.
    let Some(ticket) = ticket.or(own.map(|it| it.ticket.clone())) else { return Ok(message) };
    // A server with one store of events replays any session's to whoever guesses an event's id.
    if ticket.session != answer.session {
        return Ok(Vec::new());
    }
    let is_own = own.filter(|it| it.ticket == ticket).inspect(|it| it.mark_answered()).is_some();

    let can_come_again = answer.is_resumable || !is_own;
    match ticket.sale.as_ref().filter(|_| verdict != Verdict::NoResult && is_billable) {
        Some(_) if is_own && admitted.forward.admission.is_open() => {
            charge_reserved(admitted, &ticket, can_come_again).await?;
        }
        Some(sale) => {
            if let Err(refusal) = charge_anew(admitted, &ticket, sale).await {
                let id = serde_json::from_str::<&RawValue>(&ticket.callers_id).ok();
                let error = refusal.render_json_rpc(id, admitted.call.id.as_str()).body;
                return Ok(if is_event {
                    [b"data: ", &*error, b"\n\n"].concat()
                } else {
                    error.into()
                });
            }
        }
        None => {}
    }
    Ok(ticket.restore(&message))
}

async fn charge_reserved(
    Admitted { worker, call, forward, .. }: &mut Admitted<'_>,
    ticket: &Ticket,
    can_come_again: bool,
) -> Result<(), Failure> {
    // Calls go on while the store is away. No other stream can be charged meanwhile.
    let gateway = &worker.gateway;
    let needs_claim = can_come_again && gateway.ledger.is_in_touch();
    if needs_claim && claim(gateway, ticket).await.is_ok_and(|is_first| !is_first) {
        forward.admission.void();
        return Ok(());
    }
    settle::charge(worker, call, forward, true)
}

/// For a result that comes after its own call has given its reservation up.
async fn charge_anew(
    Admitted { worker, call, forward, .. }: &mut Admitted<'_>,
    ticket: &Ticket,
    sale: &Sale,
) -> Result<(), Failure> {
    let (gateway, caller) = (&worker.gateway, &forward.caller);
    sale.label.strip_prefix(TOOL_LABEL).map(|tool| caller.check_tool(tool)).transpose()?;
    let (nonce, key) = (ticket.nonce.clone(), ticket.key());
    let marks =
        move |it: &Gateway| Ok((it.store.is_result_claimed(&nonce)?, it.store.cancelled_at(&key)?));
    match gateway.off_thread(marks).await.map_err(unavailable)? {
        (true, _) => return Ok(()),
        (_, cancelled_at) if cancelled_at >= Some(ticket.at) => {
            return Err(Reason::InvocationCancelled.into());
        }
        _ => {}
    }
    let (cost, catalog) = (Cost::of_call(sale.price, 0), gateway.catalog.load_full());
    let mut admission = gateway.admission.readmit(&catalog.plans, caller, &cost).await?;
    if claim(gateway, ticket).await? {
        let api = &forward.selection.api.id;
        let purchase = caller.purchase(gateway.clock.now(), api, &sale.label, call.id.as_str());
        let mut receipt = admission.settle(worker.charge_writer(), purchase, &cost)?;
        receipt.amount = receipt.amount.saturating_add(call.charged);
        call.paid(receipt);
    }
    Ok(())
}

async fn claim(gateway: &Arc<Gateway>, ticket: &Ticket) -> Result<bool, Failure> {
    let nonce = ticket.nonce.clone();
    let claim = gateway.off_thread(move |it| it.store.claim_result(&nonce, it.clock.now()));
    claim.await.map_err(unavailable)
}

fn unavailable(error: StoreError) -> Failure {
    Failure::briefly(Reason::LedgerUnavailable).because(error)
}

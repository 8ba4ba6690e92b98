//! Writing the responses that Tollgate makes itself.

use std::time::Duration;

use http::header::{CONTENT_LENGTH, USER_AGENT, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode, Version};
use pingora::Result;
use pingora::http::RequestHeader;
use pingora_proxy::Session;

use super::{caching, headers};
use crate::config::KeyPlace;
use crate::errors::transport::response_head;
use crate::errors::{Failure, FailureSource, Reason, Reply, Sdk};
use crate::incoming::Call;
use crate::incoming::body::{awaits_continue, content_length};
use crate::protocols::metering::routes::{self, Family};
use crate::proxy::forward::{Context, Cut, Forward};

/// An unwanted body within these bounds is read and dropped, which keeps the connection usable.
const DISCARD_BYTES_MAX: usize = 64 * 1024;
const DISCARD_TIME_MAX: Duration = Duration::from_millis(500);
const UPLOAD_WAIT_MAX: Duration = Duration::from_secs(5);

/// Answers before anything went upstream.
pub async fn refuse(session: &mut Session, context: &mut Context, failure: Failure) -> Result<()> {
    let Context { call, forward } = context;
    let mut reply = match &call.rpc_id {
        Some(id) => failure.render_json_rpc(id.as_deref(), call.id.as_str()),
        None => failure.render(call.dialect, call.id.as_str()),
    };
    if call.api.as_ref().is_some_and(|api| !api.models.is_empty()) {
        sdk_of(session.req_header()).adapt(&mut reply, &failure, call.dialect);
    }
    // Some clients send Basic credentials only once they have been asked to.
    let places = call.api.as_ref().and_then(|api| api.auth.key_places.as_ref());
    if reply.status == 401 && places.is_some_and(|places| places.contains(&KeyPlace::Basic)) {
        reply.headers.append(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"API\""));
    }
    if let Some(forward) = forward {
        forward.release();
    }
    call.failure = Some(failure);
    send(session, context, reply).await
}

fn sdk_of(request: &RequestHeader) -> Sdk {
    let agent = request.headers.get(USER_AGENT).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let is_known = request.headers.contains_key("x-stainless-lang") || agent.contains("ai-sdk/");
    match routes::family(request.uri.path().to_ascii_lowercase().as_bytes()) {
        Family::Google => Sdk::Google,
        Family::Other => Sdk::Other,
        Family::OpenAi if is_known => Sdk::OpenAi,
        Family::OpenAi => Sdk::Unknown,
    }
}

/// Answers after forwarding began. The connection is closed after this, come what may.
pub async fn fail(session: &mut Session, context: &mut Context, failure: Failure) {
    session.set_keepalive(None);
    match context.forward.as_deref_mut().filter(|_| head_is_out(session)) {
        Some(forward) => break_off(session, &mut context.call, forward, failure).await,
        // The refusal itself could not be written.
        None if context.call.failure.is_some() => {}
        None if session.was_upgraded() => {
            let is_ordinary_close =
                matches!(failure.reason, Reason::CallerLeft | Reason::UpstreamBroke);
            context.call.failure = (!is_ordinary_close).then_some(failure);
        }
        None if failure.reason == Reason::CallerLeft => context.call.failure = Some(failure),
        None => drop(refuse(session, context, failure).await),
    }
}

/// Ends a response whose head is out, in the words of its own format if that has any.
async fn break_off(
    session: &mut Session,
    call: &mut Call,
    forward: &mut Forward,
    failure: Failure,
) {
    let is_ours_to_end = failure.reason.info().source != FailureSource::Client
        || failure.reason == Reason::InvocationCancelled;
    let watcher = forward.watcher.as_mut().filter(|_| is_ours_to_end);
    if let Some(ending) = watcher.and_then(|watcher| watcher.on_cut(Cut::Failure(&failure))) {
        let _ = session.write_response_body(Some(ending).filter(|it| !it.is_empty()), true).await;
    } else if let Some(mapping) = forward.response.mapping.take() {
        // The upstream's error was cut short, but ours need not be.
        let _ = session.write_response_body(Some(mapping.end(call)), true).await;
    } else if session.req_header().version == Version::HTTP_10 && call.failure.is_none() {
        // A missing last chunk or a short body shows the cut. HTTP/1.0 may have neither.
        call.connection.reset_on_close();
    }
    call.failure.get_or_insert(failure);
}

pub async fn send(session: &mut Session, context: &Context, mut reply: Reply) -> Result<()> {
    let Context { call, forward } = context;
    if !session.is_body_done() && session.get_keepalive().is_some() {
        let _ = Box::pin(tokio::time::timeout(DISCARD_TIME_MAX, discard_body(session))).await;
    }
    if reply.status != StatusCode::NO_CONTENT {
        reply.headers.insert(CONTENT_LENGTH, reply.body.len().into());
    }
    let mut head = response_head(reply.status, reply.headers);
    caching::mark_private(&session.req_header().method, &mut head, call)?;
    headers::add_ours(&mut head, call, forward.as_deref())?;
    let body = Some(reply.body).filter(|_| session.req_header().method != Method::HEAD);
    let written = async {
        session.write_response_header(Box::new(head), false).await?;
        session.write_response_body(body, true).await
    };
    written.await.map_err(|error| error.into_down())
}

/// A body that is left unread makes Pingora close the connection after the answer.
async fn discard_body(session: &mut Session) {
    let declared = content_length(&session.req_header().headers).unwrap_or(0);
    if !awaits_continue(session) && declared <= DISCARD_BYTES_MAX as u64 {
        while session.body_bytes_read() <= DISCARD_BYTES_MAX {
            match session.read_request_body().await {
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return session.set_keepalive(None),
            }
        }
    }
}

/// Reads and drops the rest of an HTTP/2 request that has been answered. Ending the stream instead would
/// reset it, and a client that is still sending, as curl 7 is, then reports that and not the answer.
pub async fn outlast_upload(session: &mut Session, Context { call, forward }: &Context) {
    let answered_in_full =
        call.failure.is_none() || forward.as_ref().is_none_or(|it| it.response.head_at.is_none());
    let discard = async {
        while let Ok(Some(_)) = session.read_request_body().await {
            call.connection.release_head();
        }
    };
    if answered_in_full {
        let _ = tokio::time::timeout(UPLOAD_WAIT_MAX, discard).await;
    }
}

pub fn head_is_out(session: &Session) -> bool {
    session.response_written().is_some_and(|head| !head.status.is_informational())
}

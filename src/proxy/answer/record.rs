//! Recording a call that has ended: in the metrics, the recent calls and the access log.

use std::time::Duration;

use http::StatusCode;
use pingora_proxy::Session;

use crate::base::text::clip;
use crate::errors::{Failure, FailureSource, Reason};
use crate::gateway::Worker;
use crate::observe::{CallSummary, Context, FailureFields, LogLine, metrics};
use crate::proxy::forward::{self, Response};

/// A caller decides how long a path or method is, and should not decide how large the log gets.
const LOGGED_BYTES_MAX: usize = 512;
const UNREADABLE_USAGE: &str =
    "the answer has no usage in a known format, so an estimate was charged";
const UNREADABLE_UNITS: &str = "the answer does not report its units, so one was charged";

pub fn record(worker: &Worker, session: &Session, context: &mut forward::Context) {
    let (gateway, call, forward) = (&worker.gateway, &mut context.call, context.forward.as_deref());
    let no_response = Response::default();
    let response = forward.map_or(&no_response, |forward| &forward.response);
    let now = gateway.clock.uptime();
    call.connection.end(now);

    if response.has_failed {
        call.failure.get_or_insert(Reason::ProviderFailed.into());
    }
    let reason = call.failure.as_ref().map(|failure| failure.reason);
    let written = session
        .response_written()
        .map(|head| head.status)
        .filter(|&status| status != StatusCode::CONTINUE);
    let status = written.map_or(Reason::CallerLeft.info().status, |status| status.as_u16());
    let metrics = call.api.as_ref().map_or_else(|| &*metrics::UNROUTED, |api| &api.metrics);
    // A refusal that went out as a JSON-RPC error under a 200 is counted as the refusal that it is.
    let is_refused = call.rpc_id.is_some() && forward.is_none();
    let counted_status =
        reason.filter(|_| is_refused).map_or(status, |reason| reason.info().status);
    metrics.record(counted_status, reason, now - call.started, call.charged);
    if response.is_unreadable {
        metrics.unreadable_usage.inc();
    }

    let (request, at) = (session.req_header(), gateway.clock.now());
    let (api, caller) = (call.api.as_ref().map(|api| &*api.id), call.caller.as_ref());
    let (account, key) = (
        caller.and_then(|it| Some(&*it.account()?.name)),
        caller.and_then(|it| Some(it.key()?.id)),
    );
    let [method, path] =
        [request.method.as_str(), request.uri.path()].map(|text| clip(text, LOGGED_BYTES_MAX));
    let outcome =
        CallSummary { at, status, reason, key, duration: now - call.started, charge: call.charged };
    gateway.telemetry.recent.note(
        worker.index,
        outcome,
        [call.id.as_str(), method, path, api.unwrap_or_default(), account.unwrap_or_default()],
    );

    let is_error = reason.is_some_and(|reason| reason.info().source != FailureSource::Client);
    let earlier_attempts = forward.map_or(&[][..], |forward| &forward.attempts.earlier);
    let is_warning = response.is_unreadable || !earlier_attempts.is_empty();
    if !(is_error || is_warning || gateway.telemetry.access_log.wants_every_call()) {
        return;
    }
    let micros_until = |moment: Duration| (moment - call.started).as_micros() as u64;
    let context = |failure: &Failure| Context {
        method,
        path,
        provider: forward.map(|forward| &*forward.selection.provider().name),
        model: forward.and_then(|forward| forward.selection.subject()),
        upstream_status: failure.upstream_answer().map(|answer| answer.status),
    };
    let line = LogLine {
        time: at,
        level: match (is_error, is_warning) {
            (true, _) => "error",
            (_, true) => "warn",
            _ => "info",
        },
        warning: match (response.is_unreadable, response.tokens) {
            (false, _) => None,
            (true, Some(_)) => Some(UNREADABLE_USAGE),
            (true, None) => Some(UNREADABLE_UNITS),
        },
        left_out: forward.and_then(|forward| forward.selection.left_out.as_deref()),
        request_id: call.id.as_str(),
        client: call.client,
        method,
        path,
        status,
        api,
        endpoint: forward.map(|forward| forward.selection.label()),
        account,
        key_id: key,
        failure: call
            .failure
            .as_ref()
            .map(|failure| FailureFields::new(failure, call.dialect, context(failure))),
        upstream: forward.map(|forward| forward.attempts.node.address),
        provider: forward
            .map(|forward| forward.selection.provider())
            .and_then(|provider| provider.attempts.is_some().then_some(&*provider.name)),
        earlier_attempts,
        attempts: forward.map_or(0, |forward| forward.attempts.count),
        head_us: response.head_at.map(micros_until),
        duration_us: micros_until(now),
        bytes_in: session.body_bytes_read(),
        bytes_out: session.body_bytes_sent(),
        tokens: response.tokens,
        charge: call.charged,
        free_cut: response.is_free_cut.then_some(true),
    };
    gateway.telemetry.access_log.write(worker.index, &line);
}

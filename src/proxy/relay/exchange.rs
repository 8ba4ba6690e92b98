//! Moving the bytes of an admitted call, in both directions.
//!
//! Pingora's own loop for this is not used. It stops reading the answer while a write to the upstream
//! is blocked, sends a second last chunk after an empty HTTP/2 frame, forwards only a body that it
//! reads itself, and drops the upstream the moment the caller leaves, although a provider's usage
//! report may be a few milliseconds away.

use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use http::{Method, StatusCode};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession as UpstreamSession;
use pingora::protocols::{Stream, UniqueID};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};
use pingora_proxy::Session;
use tokio::time::timeout;

use super::upload::{self, Upload};
use super::{duplex, framing};
use crate::base::media;
use crate::config::AfterHangUp;
use crate::errors::transport::is_tls_alert;
use crate::gateway::Worker;
use crate::proxy::answer::reply::head_is_out;
use crate::proxy::forward::{Admitted, Context, Cut, Forward, Mapping, PREVIEW_BYTES, RequestBody};
use crate::proxy::hooks;
use crate::upstream::SplitStream;

/// A whole body up to this size fits a socket's buffer, so it is written before the answer is read.
const WRITTEN_FIRST_BYTES_MAX: usize = 16 * 1024;
/// How long a usage report is waited for once the caller has left.
const REPORT_WAIT_MAX: Duration = Duration::from_secs(5);
/// How long an answer is read to its end without a caller.
const READ_ON_MAX: Duration = Duration::from_hours(1);
/// As many pieces of a response as have arrived, up to this many, are written together.
const BATCH_TASKS_MAX: usize = 8;

pub async fn run(worker: &Worker, session: &mut Session, context: &mut Context) -> Result<()> {
    let forward = context.forward.as_mut().ok_or_else(|| Error::new(ErrorType::InternalError))?;
    let admitted = &mut Admitted { worker, session, call: &mut context.call, forward };
    upload::take_if_whole(admitted).await?;
    match admitted.forward.watcher.as_ref().and_then(|watcher| watcher.interruption()) {
        None => make_attempts(admitted).await,
        Some(interruption) => tokio::select! {
            biased;
            ended = Box::pin(make_attempts(admitted)) => ended,
            failure = interruption => Err(failure.into()),
        },
    }
}

/// Goes on until one succeeds, or the hooks say that no other is to be made.
async fn make_attempts(admitted: &mut Admitted<'_>) -> Result<()> {
    let worker = admitted.worker;
    loop {
        let peer = hooks::upstream_peer(admitted).await?;
        let attempted = match worker.pool.get(&peer).await {
            Ok((stream, reused)) => attempt(admitted, &peer, stream, reused).await,
            Err(error) => Err(error.into_up()),
        };
        match attempted {
            Ok(Attempted::Answered) => return Ok(()),
            Ok(Attempted::FailedOver) => {}
            Err(error) => hooks::error_while_proxy(admitted, &error)?,
        }
    }
}

async fn attempt(
    admitted: &mut Admitted<'_>,
    peer: &HttpPeer,
    stream: Stream,
    reused: bool,
) -> Result<Attempted> {
    let (worker, forward) = (admitted.worker, &admitted.forward);
    let is_small =
        matches!(&forward.body, RequestBody::Whole(it) if it.len() <= WRITTEN_FIRST_BYTES_MAX);
    let (stream, second_handle): (Stream, _) = if is_small && !forward.attempts.is_tunnel() {
        (stream, None)
    } else {
        let split = SplitStream::new(stream);
        (Box::new(split.clone()), Some(split))
    };
    let mut upstream = UpstreamSession::new(stream);
    upstream.read_timeout = peer.options.read_timeout;
    upstream.write_timeout = peer.options.write_timeout;
    hooks::connected_to_upstream(admitted, reused, upstream.id(), upstream.digest())?;

    let mut exchange = Exchange {
        admitted,
        upstream: &mut upstream,
        upload: None,
        previewed: None,
        is_in_step: true,
    };
    let attempted = exchange.run(second_handle).await?;
    let (Attempted::Answered, Exchange { upload, is_in_step: true, .. }) = (attempted, exchange)
    else {
        return Ok(attempted);
    };
    upstream.respect_keepalive();
    let idle = match (upstream.reuse().await, upload) {
        (Some(first_handle), Some(upload)) => {
            drop(first_handle);
            upload.into_stream().into_inner()
        }
        (stream, _) => stream,
    };
    idle.into_iter().for_each(|stream| worker.pool.put(peer, stream));
    Ok(attempted)
}

#[derive(Clone, Copy)]
enum Attempted {
    Answered,
    /// Its answer was dropped unread, and another attempt is lined up.
    FailedOver,
}

struct Exchange<'a, 'b> {
    admitted: &'a mut Admitted<'b>,
    upstream: &'a mut UpstreamSession,
    /// `None` if the request was written whole.
    upload: Option<Box<Upload>>,
    /// What was read of an error's body before its head was passed on.
    previewed: Option<Box<HttpTask>>,
    /// False if the upstream may not have read the whole body. It would take the rest for a request,
    /// and the connection's next caller would get the answer to that.
    is_in_step: bool,
}

/// Which side ended an exchange early.
enum Broken {
    Caller(Box<Error>),
    Upstream(Box<Error>),
    Hook(Box<Error>),
}

impl Exchange<'_, '_> {
    async fn run(&mut self, second_handle: Option<SplitStream>) -> Result<Attempted> {
        let send_error = self.send(second_handle).await?;
        match self.relay().await {
            Ok(Attempted::FailedOver) => Ok(Attempted::FailedOver),
            Ok(Attempted::Answered) => {
                // An upstream can accept a request before it has read all of it.
                if let Some(upload) = &mut self.upload
                    && self.upstream.get_status().is_some_and(|status| status.is_success())
                {
                    Box::pin(duplex::finish_upload(upload, self.admitted)).await;
                }
                Ok(Attempted::Answered)
            }
            Err(Broken::Upstream(error)) => {
                let send_error = send_error.or_else(|| self.upload.as_mut()?.take_failure());
                Err(send_error.filter(|_| !is_tls_alert(&error)).unwrap_or(error).into_up())
            }
            Err(Broken::Hook(error)) => Err(error),
            Err(Broken::Caller(error)) => {
                Box::pin(self.outlast_caller()).await;
                Err(error)
            }
        }
    }

    /// Writes the head, and then the body or else sets up its upload. Returns the error of a write
    /// that failed, since an upstream can refuse a request and close before it has read it all.
    async fn send(&mut self, second_handle: Option<SplitStream>) -> Result<Option<Box<Error>>> {
        let Self { admitted, upstream, .. } = self;
        let is_tunnel = admitted.forward.attempts.is_tunnel();
        let mut request = framing::without_hop_by_hop(admitted.session.req_header(), is_tunnel)?;
        hooks::upstream_request_filter(admitted, &mut request)?;
        let Admitted { session, call, forward, .. } = admitted;
        let (is_read, body) = (call.upload.is_finished, &forward.body);
        let framing = framing::frame_request(&mut request, session.req_header(), body)?;
        let mut first = body.kept();
        let has_body = !(is_read && first.is_empty());
        // Some servers never read the body of any other method.
        self.is_in_step =
            !has_body || matches!(request.method, Method::POST | Method::PUT | Method::PATCH);
        if let Some(stream) = second_handle {
            self.upload =
                Some(Upload::new(stream, framing, std::mem::take(&mut first), is_read).into());
        }
        let is_written_here = self.upload.is_none();
        let write = async {
            upstream.write_request_header(request.into()).await?;
            if is_written_here && has_body {
                upstream.write_body(&first).await?;
                upstream.finish_body().await?;
            }
            Ok::<_, Box<Error>>(())
        };
        let written =
            if is_read { unless_caller_leaves(session, write).await? } else { write.await };
        match written {
            Ok(()) => Ok(None),
            Err(error) if error.etype == ErrorType::WriteError => {
                self.is_in_step = false;
                Ok(Some(error))
            }
            Err(error) => Err(error.into_up()),
        }
    }

    async fn relay(&mut self) -> Result<Attempted, Broken> {
        loop {
            let first = match &mut self.upload {
                None => {
                    let task = self.upstream.read_response_task();
                    unless_caller_leaves(self.admitted.session, task).await.map(Some)
                }
                Some(upload) => {
                    Box::pin(duplex::next_task(upload, self.admitted, self.upstream)).await
                }
            };
            let Some(first) = first.map_err(Broken::Caller)? else {
                return Ok(Attempted::Answered);
            };
            if let Ok(HttpTask::Header(head, end)) = &first {
                let errors = self.admitted.forward.selection.api.upstream_errors;
                if !end && Mapping::needs_preview(errors, head.status) {
                    Box::pin(self.preview()).await.map_err(Broken::Upstream)?;
                }
                if hooks::upstream_response_filter(self.admitted, head) {
                    return Ok(Attempted::FailedOver);
                }
            }
            let (mut batch, mut next) = (Vec::new(), Some(first));
            let ended = loop {
                let task = match next {
                    Some(Ok(task)) => self.filter(task).await.map_err(Broken::Hook)?,
                    Some(Err(error)) => break Err(Broken::Upstream(error)),
                    None => break Ok(false),
                };
                let is_end = task.is_end();
                // A final head must begin a batch, to be looked at above.
                let is_interim =
                    matches!(&task, HttpTask::Header(head, _) if head.status.is_informational());
                batch.push(task);
                if is_end || is_interim || batch.len() == BATCH_TASKS_MAX {
                    break Ok(is_end);
                }
                next = match self.previewed.take() {
                    Some(task) => Some(Ok(*task)),
                    None => self.upstream.read_response_task().now_or_never(),
                };
            };
            let delivered = match &mut self.upload {
                _ if batch.is_empty() => Ok(()),
                None => self.admitted.session.response_duplex_vec(batch).await.map(drop),
                Some(upload) => Box::pin(duplex::deliver(upload, self.admitted, batch)).await,
            };
            delivered.map_err(Broken::Caller)?;
            if ended? {
                return Ok(Attempted::Answered);
            }
        }
    }

    /// Reads the start of an error's body, which decides whether the caller may see it.
    async fn preview(&mut self) -> Result<()> {
        let (mut start, mut end) = (BytesMut::new(), false);
        while !end && start.len() < PREVIEW_BYTES {
            let task = self.upstream.read_response_task().await?;
            end = task.is_end();
            if let HttpTask::Body(Some(piece), _) = task {
                start.extend_from_slice(&piece);
            }
        }
        let start = self.admitted.forward.response.preview.insert(start.freeze()).clone();
        self.previewed = Some(HttpTask::Body(Some(start), end).into());
        Ok(())
    }

    async fn filter(&mut self, mut task: HttpTask) -> Result<HttpTask> {
        let Self { admitted, upstream, upload, is_in_step, .. } = self;
        match &mut task {
            HttpTask::Header(head, end) => {
                if head.status == StatusCode::SWITCHING_PROTOCOLS && !upstream.was_upgraded() {
                    return Err(Error::new_up(ErrorType::InvalidHTTPHeader));
                }
                *is_in_step &=
                    head.status.is_informational() || upload.as_ref().is_none_or(|it| it.is_sent());
                framing::frame_response(head, !*end)?;
                hooks::response_filter(admitted, head)?;
                if let Some(silence_max) = admitted.forward.selection.stream_silence_max
                    && media::is_event_stream(&head.headers)
                {
                    upstream.read_timeout = Some(silence_max);
                }
            }
            HttpTask::Body(piece, end) | HttpTask::UpgradedBody(piece, end) => {
                if admitted.forward.selection.session_answer.is_some() {
                    Box::pin(hooks::session_body_filter(admitted, piece, *end)).await?;
                }
                hooks::response_body_filter(admitted, piece, *end)?;
            }
            _ => {}
        }
        Ok(task)
    }

    /// Reads on without a caller: for a while, and then if what decides the charge is about to come.
    async fn outlast_caller(&mut self) {
        let Admitted { session, forward, .. } = self.admitted;
        if let Some(watcher) = &mut forward.watcher {
            watcher.on_cut(Cut::HangUp);
        }
        let report_wait = head_is_out(session).then_some(REPORT_WAIT_MAX);
        let first_wait = forward.selection.after_hang_up.map(|setting| match setting {
            AfterHangUp::For(time) => time,
            AfterHangUp::ToTheEnd => READ_ON_MAX,
        });
        if let Some(wait) = first_wait
            && timeout(wait, self.read_while(|_| true)).await.is_ok()
        {
            return;
        }
        if let Some(wait) = report_wait {
            let _ = timeout(wait, self.read_while(|it| it.standing().awaits_report)).await;
        }
    }

    async fn read_while(&mut self, is_wanted: fn(&Forward) -> bool) -> Result<()> {
        while self.admitted.forward.admission.is_open() && is_wanted(self.admitted.forward) {
            let task = self.upstream.read_response_task().await?;
            if self.filter(task).await?.is_end() {
                break;
            }
        }
        Ok(())
    }
}

async fn unless_caller_leaves<T>(
    session: &mut Session,
    work: impl Future<Output = T>,
) -> Result<T> {
    tokio::select! {
        biased;
        // The request is whole, so this can only fail.
        Err(error) = session.downstream_session.read_body_or_idle(true) => Err(error.into_down()),
        done = work => Ok(done),
    }
}

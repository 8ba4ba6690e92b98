//! Exchanging a call whose request body is absent or already whole: write it, then read the answer.
//!
//! Pingora's general loop sets up two channels and a duplex state machine for every call. It also
//! forwards only a body that it reads itself, and drops the upstream the moment the caller leaves,
//! although a provider's usage report may be a few milliseconds away. This loop only moves bytes: it
//! calls the same hooks, in the same order, and they decide everything.

use std::time::Duration;

use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderName, StatusCode, Version};
use pingora::http::RequestHeader;
use pingora::protocols::UniqueID;
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession as UpstreamSession;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};
use pingora_proxy::{ProxyHttp, Session};

use super::Proxy;
use super::call::Call;
use super::failure::is_tls_alert;
use super::reply::head_is_out;

/// How long a usage report is waited for once the caller has left.
const REPORT_WAIT_MAX: Duration = Duration::from_secs(5);
/// As many pieces of a response as have arrived, up to this many, are written together.
const BATCH_TASKS_MAX: usize = 8;
const NOMINATIONS_MAX: usize = 9;

/// Makes attempts until one succeeds, or the hooks say that no other is to be made.
pub async fn run(proxy: &Proxy, session: &mut Session, call: &mut Call) -> Result<()> {
    loop {
        let peer = proxy.upstream_peer(session, call).await?;
        let error = match proxy.pool.get(&peer).await {
            Ok((stream, reused)) => {
                let mut upstream = UpstreamSession::new(stream);
                let mut exchange = Exchange { proxy, session, call, upstream: &mut upstream };
                match exchange.attempt(&peer, reused).await {
                    Ok(is_reusable) => {
                        upstream.respect_keepalive();
                        if is_reusable && let Some(stream) = upstream.reuse().await {
                            proxy.pool.put(&peer, stream);
                        }
                        return Ok(());
                    }
                    Err(error) => proxy.error_while_proxy(&peer, session, error, call, reused),
                }
            }
            Err(error) => proxy.fail_to_connect(session, &peer, call, error),
        };
        if !error.retry() {
            return Err(error);
        }
    }
}

struct Exchange<'a> {
    proxy: &'a Proxy,
    session: &'a mut Session,
    call: &'a mut Call,
    upstream: &'a mut UpstreamSession,
}

impl Exchange<'_> {
    /// Returns whether the upstream's connection can carry another call.
    async fn attempt(&mut self, peer: &HttpPeer, reused: bool) -> Result<bool> {
        let Self { proxy, session, call, upstream } = self;
        let (fd, digest) = (upstream.id(), Some(upstream.digest()));
        proxy.connected_to_upstream(session, reused, peer, fd, digest, call).await?;
        upstream.read_timeout = peer.options.read_timeout;
        upstream.write_timeout = peer.options.write_timeout;

        let mut request = without_hop_by_hop(session.req_header())?;
        proxy.upstream_request_filter(session, &mut request, call).await?;
        let body = call.forward()?.body.clone().unwrap_or_default();
        let send = async {
            upstream.write_request_header(request.into()).await?;
            if !body.is_empty() {
                upstream.write_body(&body).await?;
            }
            upstream.finish_body().await
        };
        let send_error = match unless_caller_leaves(session, send).await? {
            Ok(_) => None,
            // An upstream can refuse a request and close before it has read it all.
            Err(error) if error.etype == ErrorType::WriteError => Some(error),
            Err(error) => return Err(error.into_up()),
        };
        drop(body);
        let is_reusable = send_error.is_none();
        match self.relay().await {
            Ok(()) => Ok(is_reusable),
            Err(Broken::Upstream(error)) => {
                Err(send_error.filter(|_| !is_tls_alert(&error)).unwrap_or(error).into_up())
            }
            Err(Broken::Hook(error)) => Err(error),
            Err(Broken::Caller(error)) => {
                let kind = self.call.forward()?.selection.kind.as_mut();
                let usual = head_is_out(self.session).then_some(REPORT_WAIT_MAX);
                if let Some(wait) = kind.and_then(|kind| kind.on_hang_up()).or(usual) {
                    let _ = Box::pin(tokio::time::timeout(wait, self.await_report())).await;
                }
                Err(error)
            }
        }
    }

    async fn relay(&mut self) -> Result<(), Broken> {
        loop {
            let next = unless_caller_leaves(self.session, self.upstream.read_response_task());
            let (mut batch, mut next) = (Vec::new(), Some(next.await.map_err(Broken::Caller)?));
            let ended = loop {
                let task = match next {
                    Some(Ok(task)) => self.filter(task).await.map_err(Broken::Hook)?,
                    Some(Err(error)) => break Err(Broken::Upstream(error)),
                    None => break Ok(false),
                };
                let is_end = task.is_end();
                batch.push(task);
                if is_end || batch.len() == BATCH_TASKS_MAX {
                    break Ok(is_end);
                }
                next = self.upstream.read_response_task().now_or_never();
            };
            let caller = &mut self.session.downstream_session;
            if !batch.is_empty() {
                caller.response_duplex_vec(batch).await.map_err(Broken::Caller)?;
            }
            if ended? {
                return Ok(());
            }
        }
    }

    async fn filter(&mut self, mut task: HttpTask) -> Result<HttpTask> {
        let Self { proxy, session, call, upstream } = self;
        match &mut task {
            HttpTask::Header(head, _) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                return Err(Error::new_up(ErrorType::InvalidHTTPHeader));
            }
            HttpTask::Header(head, end) => {
                let is_framed = [CONTENT_LENGTH, TRANSFER_ENCODING]
                    .iter()
                    .any(|it| head.headers.contains_key(it));
                // A body that ends with the upstream's connection need not end the caller's.
                if !(is_framed || *end || head.status.is_informational()) {
                    head.insert_header(TRANSFER_ENCODING, "chunked")?;
                }
                proxy.response_filter(session, head, call).await?;
                if let Some(kind) = &call.forward()?.selection.kind {
                    upstream.read_timeout = kind.silence_max().or(upstream.read_timeout);
                }
            }
            HttpTask::Body(piece, end) => {
                proxy.response_body_filter(session, piece, *end, call)?;
            }
            _ => {}
        }
        Ok(task)
    }

    /// Reads on without a caller, for as long as what decides the charge is still to come.
    async fn await_report(&mut self) -> Result<()> {
        while self.call.forward()?.awaits_report() {
            let task = self.upstream.read_response_task().await?;
            if self.filter(task).await?.is_end() {
                break;
            }
        }
        Ok(())
    }
}

/// Which side ended an exchange early.
enum Broken {
    Caller(Box<Error>),
    Upstream(Box<Error>),
    Hook(Box<Error>),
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

/// The request as Pingora's loop hands it to `upstream_request_filter`, and refused where that refuses.
fn without_hop_by_hop(callers: &RequestHeader) -> Result<RequestHeader> {
    let mut request = callers.clone();
    request.set_version(Version::HTTP_11);
    let values = callers.headers.get_all(CONNECTION).into_iter();
    let tokens = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    for (count, token) in tokens.map(<[u8]>::trim_ascii).filter(|it| !it.is_empty()).enumerate() {
        let may_go = |name: &HeaderName| {
            let protected = ["host", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"];
            count < NOMINATIONS_MAX && !protected.contains(&name.as_str())
        };
        let name = HeaderName::from_bytes(token).ok().filter(may_go);
        request.remove_header(&name.ok_or_else(|| Error::new_down(ErrorType::InvalidHTTPHeader))?);
    }
    for name in callers.headers.keys().filter(|name| is_hop_by_hop(name)) {
        request.remove_header(name);
    }
    Ok(request)
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "upgrade"
    )
}

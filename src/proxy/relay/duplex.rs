//! Reading and delivering an answer while its request's upload goes on.

use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession as UpstreamSession;
use pingora::{ErrorType, Result};

use super::upload::Upload;
use crate::proxy::forward::Admitted;

/// An upstream that has answered, and then takes nothing for this long, wants no more of the body.
const LATE_WRITE_WAIT_MAX: Duration = Duration::from_secs(1);

/// `None` if the caller has closed its tunnel. The outer error is the caller's, and the inner the
/// upstream's, whose read timeout restarts with each step of the upload.
pub async fn next_task(
    upload: &mut Upload,
    admitted: &mut Admitted<'_>,
    upstream: &mut UpstreamSession,
) -> Result<Option<Result<HttpTask>>> {
    while !(admitted.session.was_upgraded() && upload.is_sent()) {
        let mut task = tokio::select! {
            biased;
            task = upstream.read_response_task() => task,
            step = upload.step(admitted) => {
                step?;
                continue;
            }
        };
        if let Err(error) = &mut task
            && error.etype == ErrorType::ReadTimedout
            && upload.is_writing()
        {
            error.etype = ErrorType::WriteTimedout;
        }
        return Ok(Some(task));
    }
    Ok(None)
}

/// Many callers read nothing until they have sent everything, so the caller is read even while a write
/// to it is blocked. Pingora allows that only over HTTP/1.
pub async fn deliver(
    upload: &mut Upload,
    admitted: &mut Admitted<'_>,
    batch: Vec<HttpTask>,
) -> Result<()> {
    let was_tunnel = admitted.session.was_upgraded();
    if upload.is_reading() && !admitted.session.is_http2() {
        for task in batch {
            admitted.session.downstream_session.send_downstream_proxy_task(task);
        }
        std::future::poll_fn(|context| poll_both_ways(upload, admitted, context)).await?;
    } else {
        let mut write = pin!(admitted.session.response_duplex_vec(batch));
        loop {
            tokio::select! {
                biased;
                written = &mut write => break written.map(drop)?,
                () = upload.write() => {}
            }
        }
    }
    if admitted.session.was_upgraded() && !was_tunnel {
        upload.open_tunnel();
    }
    // Without this step, an answer that never pauses would starve the upload.
    if upload.has_work() {
        upload.step(admitted).now_or_never().transpose()?;
    }
    Ok(())
}

/// The write and the upload both need the session. Both can be cancelled, so each is begun anew.
fn poll_both_ways(
    upload: &mut Upload,
    admitted: &mut Admitted<'_>,
    context: &mut Context<'_>,
) -> Poll<Result<()>> {
    loop {
        let write = admitted.session.downstream_session.write_downstream_proxy_tasks();
        if let Poll::Ready(written) = pin!(write).poll(context) {
            return Poll::Ready(written.map(drop));
        }
        if !upload.has_work() {
            return Poll::Pending;
        }
        ready!(pin!(upload.step(admitted)).poll(context))?;
    }
}

/// Sends what is left of the body, after the whole answer.
pub async fn finish_upload(upload: &mut Upload, admitted: &mut Admitted<'_>) {
    let mut goes_on = true;
    while goes_on && upload.has_work() {
        goes_on = match upload.is_writing() {
            true => tokio::time::timeout(LATE_WRITE_WAIT_MAX, upload.write()).await.is_ok(),
            false => upload.step(admitted).await.is_ok(),
        };
    }
}

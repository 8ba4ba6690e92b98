//! Sending a request's body upstream while the answer is being read.

use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use pingora::{Error, ErrorType, Result};
use tokio::io::AsyncWriteExt;

use super::framing::Framing;
use crate::incoming::body::content_length;
use crate::proxy::forward::{Admitted, RequestBody};
use crate::proxy::hooks;
use crate::upstream::SplitStream;

/// How long an HTTP/2 request with no length has to show that it has no body either.
const FIRST_FRAME_WAIT: Duration = Duration::from_millis(100);

/// One attempt's upload. Each of its steps can be cancelled without losing a byte.
pub struct Upload {
    stream: SplitStream,
    framing: Framing,
    /// Framed, and not yet written.
    pending: Bytes,
    is_flushed: bool,
    /// The caller has no more to give.
    is_read: bool,
    /// An upstream can refuse a request and close before it has read it all.
    failure: Option<Box<Error>>,
}

/// Takes a body that has come with its head, which is then sent whole and needs no [`Upload`].
pub async fn take_if_whole(admitted: &mut Admitted<'_>) -> Result<()> {
    if admitted.call.upload.is_finished {
        return Ok(());
    }
    let session = &mut *admitted.session;
    let has_length = content_length(&session.req_header().headers).is_some();
    let first = match (has_length, session.is_http2()) {
        (true, _) => Box::pin(session.read_request_body()).now_or_never(),
        (false, true) => {
            Box::pin(tokio::time::timeout(FIRST_FRAME_WAIT, session.read_request_body())).await.ok()
        }
        (false, false) => None,
    };
    let Some(piece) = first else { return Ok(()) };
    let piece = filter(admitted, piece)?;
    let is_whole = admitted.call.upload.is_finished && (has_length || piece.is_empty());
    match &mut admitted.forward.body {
        body if is_whole => *body = RequestBody::Whole(piece),
        body => body.keep(&piece),
    }
    Ok(())
}

fn filter(admitted: &mut Admitted<'_>, read: Result<Option<Bytes>>) -> Result<Bytes> {
    let piece = read.map_err(|error| error.into_down())?;
    let end = piece.is_none() || admitted.session.is_body_done();
    hooks::request_body_filter(admitted, end)?;
    Ok(piece.unwrap_or_default())
}

impl Upload {
    /// `first` is what has been read of the body so far, and `is_read` whether that is all of it.
    pub fn new(stream: SplitStream, framing: Framing, first: Bytes, is_read: bool) -> Self {
        let pending = framing.frame(first, is_read);
        Self { stream, framing, pending, is_flushed: false, is_read, failure: None }
    }

    /// The upstream has switched protocols, so all that the caller sends from now on passes as it is.
    pub fn open_tunnel(&mut self) {
        (self.framing, self.is_read) = (Framing::Bare, false);
    }

    pub fn is_reading(&self) -> bool {
        !self.is_read && self.failure.is_none()
    }

    /// Whether there are bytes that the upstream has not taken yet.
    pub fn is_writing(&self) -> bool {
        !self.is_flushed && self.failure.is_none()
    }

    pub fn has_work(&self) -> bool {
        self.is_reading() || self.is_writing()
    }

    pub fn is_sent(&self) -> bool {
        self.is_read && self.is_flushed
    }

    pub fn take_failure(&mut self) -> Option<Box<Error>> {
        self.failure.take()
    }

    /// The connection, once Pingora has let go of it too.
    pub fn into_stream(self) -> SplitStream {
        self.stream
    }

    /// Writes a little, or reads the next piece. With nothing left to do, it waits for the caller to
    /// leave. An error is the caller's, or a refusal of its body.
    pub async fn step(&mut self, admitted: &mut Admitted<'_>) -> Result<()> {
        if !self.is_reading() {
            tokio::select! {
                biased;
                Err(error) = admitted.session.read_body_or_idle(true), if self.is_read => return Err(error.into_down()),
                () = self.write() => return Ok(()),
            }
        }
        if self.is_writing() {
            self.write().await;
            return Ok(());
        }
        admitted.call.upload.start();
        let read = admitted.session.read_request_body().await;
        let piece = filter(admitted, read)?;
        admitted.forward.body.keep(&piece);
        self.is_read = admitted.call.upload.is_finished;
        (self.pending, self.is_flushed) = (self.framing.frame(piece, self.is_read), false);
        Ok(())
    }

    /// Writes what the upstream will take at once. It never returns if there is nothing to write.
    pub async fn write(&mut self) {
        if !self.is_writing() {
            return std::future::pending().await;
        }
        let written = match self.pending.is_empty() {
            false => self.stream.write(&self.pending).await.map(|it| self.pending.advance(it)),
            true => self.stream.flush().await.map(|()| self.is_flushed = true),
        };
        if let Err(error) = written {
            self.failure = Some(Error::because(ErrorType::WriteError, "while writing body", error));
        }
    }
}

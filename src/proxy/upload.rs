//! Sending a request's body upstream while the answer is being read.

use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use pingora::{Error, ErrorType, Result};
use pingora_proxy::{ProxyHttp, Session};
use tokio::io::AsyncWriteExt;

use super::Proxy;
use super::body::content_length;
use super::call::Call;
use super::request_body::RequestBody;
use crate::upstream::SplitStream;

/// How long an HTTP/2 request with no length has to show that it has no body either.
const FIRST_FRAME_WAIT: Duration = Duration::from_millis(100);
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    /// The head has the length, or the connection is a tunnel.
    Bare,
    Chunked,
}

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
pub async fn take_if_whole(proxy: &Proxy, session: &mut Session, call: &mut Call) -> Result<()> {
    if call.upload.is_finished {
        return Ok(());
    }
    let has_length = content_length(&session.req_header().headers).is_some();
    let first = match (has_length, session.is_http2()) {
        (true, _) => Box::pin(session.read_request_body()).now_or_never(),
        (false, true) => {
            Box::pin(tokio::time::timeout(FIRST_FRAME_WAIT, session.read_request_body())).await.ok()
        }
        (false, false) => None,
    };
    let Some(piece) = first else { return Ok(()) };
    let piece = filter(proxy, session, call, piece).await?;
    let is_whole = call.upload.is_finished && (has_length || piece.is_empty());
    match &mut call.forward()?.body {
        body if is_whole => *body = RequestBody::Whole(piece),
        body => body.keep(&piece),
    }
    Ok(())
}

async fn filter(
    proxy: &Proxy,
    session: &mut Session,
    call: &mut Call,
    read: Result<Option<Bytes>>,
) -> Result<Bytes> {
    let mut piece = read.map_err(|error| error.into_down())?;
    let end = piece.is_none() || session.is_body_done();
    proxy.request_body_filter(session, &mut piece, end, call).await?;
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
    pub async fn step(
        &mut self,
        proxy: &Proxy,
        session: &mut Session,
        call: &mut Call,
    ) -> Result<()> {
        if !self.is_reading() {
            tokio::select! {
                biased;
                Err(error) = session.read_body_or_idle(true), if self.is_read => return Err(error.into_down()),
                () = self.write() => return Ok(()),
            }
        }
        if self.is_writing() {
            self.write().await;
            return Ok(());
        }
        call.upload.start();
        let read = session.read_request_body().await;
        let piece = filter(proxy, session, call, read).await?;
        call.forward()?.body.keep(&piece);
        self.is_read = call.upload.is_finished;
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

impl Framing {
    /// An empty piece makes no chunk, since that would read as the last.
    fn frame(self, piece: Bytes, is_last: bool) -> Bytes {
        if self == Self::Bare {
            return piece;
        }
        let mut framed = Vec::with_capacity(piece.len() + 32);
        if !piece.is_empty() {
            framed.extend(format!("{:X}\r\n", piece.len()).as_bytes());
            framed.extend_from_slice(&piece);
            framed.extend(b"\r\n");
        }
        if is_last {
            framed.extend(LAST_CHUNK);
        }
        framed.into()
    }
}

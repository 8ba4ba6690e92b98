//! A caller's TCP stream, which honours its connection's barriers and gives up on a stalled write.

use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use super::Connection;
use super::stalls::Stall;
use crate::base::sys::tcp as sys;

/// The shortest time between two looks at a blocked socket. It grows with the wait.
const LOOK_INTERVAL_MIN: Duration = Duration::from_millis(50);

pub struct Tcp {
    /// Taken only on drop.
    stream: Option<TcpStream>,
    connection: Arc<Connection>,
    write_timeout: Duration,
    blocked: Option<Blocked>,
    peer_closed: bool,
}

/// A write that waits for the caller. The kernel lets it go on only once a third of the socket's
/// buffer is free, which takes a steady reader seconds. So the buffer is watched for progress.
struct Blocked {
    next_look: Pin<Box<Sleep>>,
    queued: usize,
    progressed_at: Instant,
    _stall: Stall,
}

impl Tcp {
    pub fn new(stream: TcpStream, connection: Arc<Connection>, write_timeout: Duration) -> Self {
        Self { stream: Some(stream), connection, write_timeout, blocked: None, peer_closed: false }
    }

    /// Ready once a blocked write has seen no progress for `write_timeout`.
    fn poll_timed_out(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let queued = || self.stream.as_ref().map_or(0, |it| sys::unacknowledged(it.as_fd()));
        let blocked = self.blocked.get_or_insert_with(|| Blocked {
            next_look: Box::pin(tokio::time::sleep(LOOK_INTERVAL_MIN)),
            queued: queued(),
            progressed_at: Instant::now(),
            _stall: self.connection.stalls.begin(),
        });
        loop {
            self.connection.stalls.note_queued(blocked.queued);
            ready!(blocked.next_look.as_mut().poll(context));
            let (now, queued) = (Instant::now(), queued());
            if queued < std::mem::replace(&mut blocked.queued, queued) {
                blocked.progressed_at = now;
                self.connection.stalls.note_progress();
            }
            let waited = now - blocked.progressed_at;
            let Some(left) = self.write_timeout.checked_sub(waited) else { return Poll::Ready(()) };
            blocked.next_look.as_mut().reset(now + (waited / 4).min(left).max(LOOK_INTERVAL_MIN));
        }
    }

    fn stream(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        self.stream.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl AsyncRead for Tcp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (start, has_room) = (buffer.filled().len(), buffer.remaining() > 0);
        let result = ready!(self.stream()?.poll_read(context, buffer));
        let (received, connection) = (buffer.filled().len() - start, &self.connection);
        if connection.open_calls.load(Relaxed) == 0 && !connection.head.add(received) {
            buffer.set_filled(start);
            return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
        }
        match &buffer.filled()[start..] {
            [] => self.peer_closed |= has_room,
            // Some clients send a stray line ending after a request. A drain must not wait for it
            // as the start of a new request.
            b"\r\n" => {}
            _ => self.connection.has_input.store(true, Relaxed),
        }
        Poll::Ready(result)
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.connection.poll_released(context))?;
        let written = self.stream()?.poll_write(context, bytes);
        self.connection.write_blocked.store(written.is_pending(), Relaxed);
        if written.is_ready() {
            self.blocked = None;
            if let Poll::Ready(Ok(bytes)) = written {
                self.connection.stalls.note_sent(bytes);
            }
            return written;
        }
        ready!(self.poll_timed_out(context));
        self.connection.reset_on_close();
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.connection.poll_released(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.connection.poll_released(context))?;
        self.stream()?.poll_shutdown(context)
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        let Some(stream) = self.stream.take() else { return };
        if self.connection.reset.load(Relaxed) {
            let _ = rustix::net::sockopt::set_socket_linger(&stream, Some(Duration::ZERO));
        } else if !self.peer_closed {
            *self.connection.left_open.lock() = Some(stream);
        }
    }
}

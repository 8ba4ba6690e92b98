//! A caller's TCP stream, which honours its connection's holds and gives up on a stalled write.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::Connection;
use super::stalls::Stall;

pub struct Tcp {
    /// Taken only on drop.
    stream: Option<TcpStream>,
    connection: Arc<Connection>,
    write_timeout: Duration,
    /// Runs only while a write is blocked.
    stall: Option<(Pin<Box<Sleep>>, Stall)>,
    peer_closed: bool,
}

impl Tcp {
    pub fn new(stream: TcpStream, connection: Arc<Connection>, write_timeout: Duration) -> Self {
        Self { stream: Some(stream), connection, write_timeout, stall: None, peer_closed: false }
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
            self.stall = None;
            return written;
        }
        let Self { stall, connection, write_timeout, .. } = &mut *self;
        let begin = || (Box::pin(tokio::time::sleep(*write_timeout)), connection.stalls.begin());
        ready!(stall.get_or_insert_with(begin).0.as_mut().poll(context));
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

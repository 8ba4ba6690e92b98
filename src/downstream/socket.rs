//! The stream that Pingora reads requests from and writes responses to.

use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl,
    TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufWriter, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::Connection;

/// Enough for a head and a small body to leave in one packet. Reads need no buffer of ours.
const WRITE_BUFFER_BYTES: usize = 4096;

pub struct Socket(BufWriter<Tcp>);

struct Tcp {
    /// Taken only on drop.
    stream: Option<TcpStream>,
    connection: Arc<Connection>,
    write_timeout: Duration,
    /// Runs only while a write is blocked.
    stall: Option<Pin<Box<Sleep>>>,
    peer_closed: bool,
}

impl Socket {
    pub fn new(stream: TcpStream, connection: Arc<Connection>, write_timeout: Duration) -> Self {
        let tcp = Tcp {
            stream: Some(stream),
            connection,
            write_timeout,
            stall: None,
            peer_closed: false,
        };
        Self(BufWriter::with_capacity(WRITE_BUFFER_BYTES, tcp))
    }
}

impl Tcp {
    fn stream(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        self.stream.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (tcp, room) = (self.0.get_mut(), buffer.remaining());
        let result = ready!(tcp.stream()?.poll_read(context, buffer));
        match buffer.remaining() < room {
            true => tcp.connection.heard.store(true, Relaxed),
            false => tcp.peer_closed |= room > 0,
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
        self.connection.held_up.store(true, Relaxed);
        let timeout = self.write_timeout;
        ready!(
            self.stall
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)))
                .as_mut()
                .poll(context)
        );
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

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

// The rest is what Pingora asks of any stream.

#[async_trait]
impl Shutdown for Socket {
    async fn shutdown(&mut self) {
        let _ = AsyncWriteExt::shutdown(self).await;
    }
}

impl UniqueID for Socket {
    fn id(&self) -> UniqueIDType {
        self.0.get_ref().stream.as_ref().map_or(-1, AsRawFd::as_raw_fd)
    }
}

impl Ssl for Socket {}

impl Peek for Socket {}

impl GetTimingDigest for Socket {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Socket {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Socket {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl std::fmt::Debug for Socket {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Socket").field(&self.id()).finish()
    }
}

//! Sending what Pingora has flushed, one turn of the event loop later.
//!
//! A flush only wakes the connection's [`DeferredFlush`] task, which queues behind every task that
//! is ready to run. So the responses of one turn leave back to back, after one journal write for
//! all of them. That is worth about 7% of calls.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

use super::tcp::Tcp;

/// Enough for a head and a small body to leave in one packet. Reads need no buffer of ours.
const WRITE_BUFFER_BYTES: usize = 4096;

/// What a socket shares with its [`DeferredFlush`]. Both run on one thread, so neither waits for
/// the lock.
pub struct BufferedStream {
    stream: BufWriter<Tcp>,
    flush_due: bool,
    abandoned: bool,
    failure: Option<io::ErrorKind>,
    flusher: Waker,
    /// The task that owns the socket.
    owner: Waker,
    /// The stream keeps one waker for writes, and the flusher may have replaced the owner's.
    owner_blocked: bool,
}

/// Completes when the socket is gone and all that it flushed has been sent, or cannot be.
pub struct DeferredFlush(pub(super) Arc<Mutex<BufferedStream>>);

impl BufferedStream {
    pub fn new(tcp: Tcp) -> Self {
        Self {
            stream: BufWriter::with_capacity(WRITE_BUFFER_BYTES, tcp),
            flush_due: false,
            abandoned: false,
            failure: None,
            flusher: Waker::noop().clone(),
            owner: Waker::noop().clone(),
            owner_blocked: false,
        }
    }

    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check()?;
        self.owner.clone_from(context.waker());
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }

    /// Writes, or shuts down, on the owner's own task.
    pub fn poll_output<T>(
        &mut self,
        context: &mut Context<'_>,
        output: impl FnOnce(Pin<&mut BufWriter<Tcp>>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.check()?;
        let outcome = output(Pin::new(&mut self.stream), context);
        self.owner_blocked = outcome.is_pending();
        if self.owner_blocked {
            self.owner.clone_from(context.waker());
            // A waiting flusher has just lost its place as the stream's waker, and must take it back.
            if self.flush_due {
                self.flusher.wake_by_ref();
            }
        }
        outcome.map_err(|error| {
            self.failure = Some(error.kind());
            error
        })
    }

    pub fn flush_soon(&mut self) -> io::Result<()> {
        if !self.stream.buffer().is_empty() && !std::mem::replace(&mut self.flush_due, true) {
            self.flusher.wake_by_ref();
        }
        self.check()
    }

    pub fn abandon(&mut self) {
        self.abandoned = true;
        self.flusher.wake_by_ref();
    }

    fn check(&self) -> io::Result<()> {
        self.failure.map_or(Ok(()), |kind| Err(kind.into()))
    }
}

impl Future for DeferredFlush {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let shared = &mut *self.0.lock();
        shared.flusher.clone_from(context.waker());
        if shared.flush_due && shared.failure.is_none() {
            let flushed = ready!(Pin::new(&mut shared.stream).poll_flush(context));
            (shared.flush_due, shared.failure) = (false, flushed.err().map(|error| error.kind()));
            if shared.owner_blocked || shared.failure.is_some() {
                shared.owner.wake_by_ref();
            }
        }
        if !shared.abandoned {
            return Poll::Pending;
        }
        // Closing can complete a response too, so it waits for the connection's barriers.
        Pin::new(shared.stream.get_mut()).poll_flush(context).map(drop)
    }
}

impl Drop for DeferredFlush {
    /// A worker that is stopped between a flush and its turn must not leave a paid response unsent.
    fn drop(&mut self) {
        let _ = Pin::new(self).poll(&mut Context::from_waker(Waker::noop()));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};
    use tokio::sync::oneshot;

    use super::super::{Barrier, Connection, Socket};
    use super::*;

    /// A socket that has flushed `paid`, its flusher and connection, and the caller's end.
    async fn flushed() -> (Socket, DeferredFlush, Arc<Connection>, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let caller = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (stream, connection) =
            (listener.accept().await.unwrap().0, Arc::<Connection>::default());
        stream.writable().await.unwrap();
        let (mut socket, flusher) = Socket::new(stream, connection.clone(), Duration::from_mins(1));
        socket.write_all(b"paid").await.unwrap();
        socket.flush().await.unwrap();
        (socket, flusher, connection, caller)
    }

    #[tokio::test]
    async fn a_deferred_flush_that_is_cancelled_still_sends_what_was_flushed() {
        let (socket, flusher, connection, mut caller) = flushed().await;
        drop((flusher, socket, connection));
        let mut received = String::new();
        caller.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "paid");
    }

    #[tokio::test]
    async fn a_barrier_that_fails_lets_nothing_out_and_wakes_the_owner() {
        let (mut socket, mut flusher, connection, mut caller) = flushed().await;
        let (failing, barrier) = oneshot::channel();
        connection.add_barrier(Barrier::Signalled(barrier));
        assert_eq!((&mut flusher).now_or_never(), None);
        let owner = tokio::spawn(async move { socket.read_u8().await });
        tokio::task::yield_now().await;

        drop(failing);
        flusher.await;
        assert!(owner.await.unwrap().is_err());
        assert_eq!(caller.read_u8().await.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
    }

    #[tokio::test]
    async fn a_flush_is_not_forgotten_when_the_owner_waits_for_the_same_barrier() {
        let (mut socket, flusher, connection, mut caller) = flushed().await;
        let (release, barrier) = oneshot::channel();
        connection.add_barrier(Barrier::Signalled(barrier));
        tokio::spawn(flusher);
        tokio::task::yield_now().await;
        let owner = tokio::spawn(async move {
            socket.write_all(&[0; WRITE_BUFFER_BYTES]).await.unwrap();
            socket.write_all(b"last").await.unwrap();
            socket
        });
        tokio::task::yield_now().await;

        release.send(()).unwrap();
        let (_open, mut received) = (owner.await.unwrap(), [0; WRITE_BUFFER_BYTES + 8]);
        let read = tokio::time::timeout(Duration::from_secs(10), caller.read_exact(&mut received));
        read.await.unwrap().unwrap();
        assert!(received.ends_with(b"last"));
    }

    #[tokio::test]
    async fn a_slow_caller_gets_every_byte_in_order_whichever_task_writes_it() {
        let (mut socket, flusher, _, mut caller) = flushed().await;
        let sent: Vec<u8> = (0..8 << 20).map(|position: u32| (position % 251) as u8).collect();
        let pieces = sent.clone();
        tokio::spawn(flusher);
        tokio::spawn(async move {
            // Each is a piece that fits the buffer, and one that does not.
            for (small, large) in pieces.chunks(16 * 1024).map(|pair| pair.split_at(3000)) {
                for piece in [small, large] {
                    socket.write_all(piece).await.unwrap();
                    socket.flush().await.unwrap();
                }
            }
        });
        let mut received = Vec::new();
        while (&mut caller).take(2048).read_buf(&mut received).await.unwrap() > 0 {
            tokio::task::yield_now().await;
        }
        assert!(received.strip_prefix(b"paid") == Some(&sent));
    }
}

//! A thread with its own event loop, upstream pool and journal writer, and the connections it serves.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;

use openssl::ssl::SslAcceptor;
use pingora::protocols::tls::server::handshake;
use pingora::protocols::{ALPN, Stream};
use pingora::server::ShutdownWatch;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::base::sys::allocator;
use crate::downstream::{self, CURRENT, Connection, Drain, Socket, proxy_protocol};
use crate::gateway::{Gateway, Worker};
use crate::observe::metrics::CONNECTIONS;
use crate::proxy::{Http2, serve_http1};
use crate::upstream::ConnectionPool;

/// The tasks polled before the sockets are checked again. More than Tokio's default of 61 keeps
/// each step's code in the processor's cache.
const POLLS_PER_TURN_MAX: u32 = 256;

/// The threads that check signatures, parse large bodies and read the store for this worker.
const BLOCKING_THREADS_MAX: usize = 2;

pub struct EventLoop {
    pub runtime: Handle,
    worker: Worker,
    http2: Http2,
    /// Makes Pingora answer with `Connection: close` or GOAWAY.
    closing: ShutdownWatch,
    drain: Drain,
    connections: AtomicUsize,
}

pub struct WorkerThread {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

/// A connection that has been accepted and not yet given to a worker.
pub struct Accepted {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    pub tls: Option<Arc<SslAcceptor>>,
    pub permit: OwnedSemaphorePermit,
}

impl EventLoop {
    pub fn start(
        index: usize,
        gateway: Arc<Gateway>,
        closing: ShutdownWatch,
        drain: Drain,
    ) -> io::Result<(Arc<Self>, WorkerThread)> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .event_interval(POLLS_PER_TURN_MAX)
            .max_blocking_threads(BLOCKING_THREADS_MAX)
            .build()?;
        let pool = {
            let _context = runtime.enter();
            ConnectionPool::start()
        };
        let worker = Worker { gateway, index, pool };
        let (http2, connections) = (Http2::new(worker.clone()), AtomicUsize::new(0));
        let event_loop =
            Self { runtime: runtime.handle().clone(), worker, http2, closing, drain, connections };
        let (stop, stopped) = oneshot::channel();
        let run = move || {
            allocator::enable_free_lists();
            let _ = runtime.block_on(stopped);
        };
        let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(run)?;
        Ok((Arc::new(event_loop), WorkerThread { stop, thread }))
    }

    pub fn load(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    pub fn adopt(self: &Arc<Self>, accepted: Accepted) {
        self.connections.fetch_add(1, Ordering::Relaxed);
        CONNECTIONS.inc();
        let this = self.clone();
        self.runtime.spawn(async move {
            let Accepted { stream, peer, tls, permit } = accepted;
            let _ = this.run_connection(stream, peer, tls).await;
            this.connections.fetch_sub(1, Ordering::Relaxed);
            CONNECTIONS.dec();
            drop(permit);
        });
    }

    /// Sees one connection through from its first byte to its last.
    async fn run_connection(
        self: &Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        tls: Option<Arc<SslAcceptor>>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut stream, mut peer) = (stream.try_into()?, peer.ip().to_canonical());
        let limits = self.worker.gateway.catalog.load().clients.clone();
        if limits.expects_proxy_header(peer) {
            peer = Box::pin(proxy_protocol::caller(&mut stream, peer, limits.header_timeout.0))
                .await?;
        }
        let connection = Connection::new(peer);
        let (socket, flusher) = Socket::new(stream, connection.clone(), limits.timeout.0);
        // Tasks of their own, so that the watchdog's timer is not polled each time either wakes.
        let flusher = tokio::spawn(flusher);
        let mut serving = tokio::spawn(self.clone().serve(socket, tls, connection.clone()));
        let (clock, drain) = (&self.worker.gateway.clock, self.drain.clone());
        tokio::select! {
            _ = &mut serving => {}
            () = downstream::timed_out(&connection, clock, &limits, drain) => serving.abort(),
        }
        let _ = flusher.await;
        connection.close(limits.timeout.0).await;
        Ok(())
    }

    async fn serve(
        self: Arc<Self>,
        socket: Socket,
        tls: Option<Arc<SslAcceptor>>,
        connection: Arc<Connection>,
    ) -> Option<()> {
        let stream: Stream = match tls {
            Some(acceptor) => Box::new(Box::pin(handshake(&acceptor, socket)).await.ok()?),
            None => Box::new(socket),
        };
        match stream.selected_alpn_proto() {
            Some(ALPN::H2) => self.http2.serve(stream, connection, &self.closing).await,
            _ => CURRENT.scope(connection, serve_http1(&self.worker, stream, &self.closing)).await,
        }
    }
}

impl WorkerThread {
    /// Cancels whatever is still running, which voids its reservations.
    pub fn stop(self) {
        let _ = self.stop.send(());
        let _ = self.thread.join();
    }
}

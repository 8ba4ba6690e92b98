//! A thread with its own event loop, upstream pool and journal writer, and the connections it serves.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;

use async_trait::async_trait;
use openssl::ssl::SslAcceptor;
use pingora::apps::{HttpServerApp, ReusedHttpStream, ServerApp};
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora::protocols::tls::server::handshake;
use pingora::protocols::{ALPN, Stream};
use pingora::server::ShutdownWatch;
use pingora_proxy::HttpProxy;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::base::sys::allocator;
use crate::downstream::{self, CURRENT, Connection, Drain, Socket, proxy_protocol};
use crate::gateway::Gateway;
use crate::observe::metrics::CONNECTIONS;
use crate::proxy::{Http1, Proxy};
use crate::upstream::ConnectionPool;

/// The tasks polled before the sockets are checked again. More than Tokio's default of 61 keeps
/// each step's code in the processor's cache.
const POLLS_PER_TURN_MAX: u32 = 256;

/// The threads that check signatures, parse large bodies and read the store for this worker.
const BLOCKING_THREADS_MAX: usize = 2;

/// The memory that one HTTP/2 connection's unread DATA frames may take, at 256 bytes each. That fits a
/// whole window of 4-byte frames. The default would end a connection at about 140 small ones.
const DATA_FRAME_BYTES_MAX: usize = 4 * 1024 * 1024;

pub struct Worker {
    pub runtime: Handle,
    proxy: Proxy,
    /// Pingora's loop around the same hooks.
    http2: Arc<HttpProxy<Proxy>>,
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

impl Worker {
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
        let proxy = Proxy { gateway, worker: index, pool };
        let http2 = Arc::new(pingora_proxy::http_proxy(&Arc::default(), proxy.clone()));
        let worker = Self {
            runtime: runtime.handle().clone(),
            proxy,
            http2,
            closing,
            drain,
            connections: AtomicUsize::new(0),
        };
        let (stop, stopped) = oneshot::channel();
        let run = move || {
            allocator::enable_free_lists();
            let _ = runtime.block_on(stopped);
        };
        let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(run)?;
        Ok((Arc::new(worker), WorkerThread { stop, thread }))
    }

    pub fn load(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    pub fn adopt(self: &Arc<Self>, accepted: Accepted) {
        self.connections.fetch_add(1, Ordering::Relaxed);
        CONNECTIONS.inc();
        let worker = self.clone();
        self.runtime.spawn(async move {
            let Accepted { stream, peer, tls, permit } = accepted;
            let _ = worker.run_connection(stream, peer, tls).await;
            worker.connections.fetch_sub(1, Ordering::Relaxed);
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
        let limits = self.proxy.gateway.catalog.load().clients.clone();
        if limits.expects_proxy_header(peer) {
            peer = Box::pin(proxy_protocol::caller(&mut stream, peer, limits.header_timeout.0))
                .await?;
        }
        let connection = Connection::new(peer);
        let (socket, flusher) = Socket::new(stream, connection.clone(), limits.timeout.0);
        // Tasks of their own, so that the watchdog's timer is not polled each time either wakes.
        let flusher = tokio::spawn(flusher);
        let mut serving = tokio::spawn(self.clone().serve(socket, tls, connection.clone()));
        let (clock, drain) = (&self.proxy.gateway.clock, self.drain.clone());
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
        let (proxy, closing) = (&self.proxy, &self.closing);
        if stream.selected_alpn_proto() == Some(ALPN::H2) {
            let app = Arc::new(OnConnection { proxy: self.http2.clone(), connection });
            return app.process_new(stream, closing).await.map(drop);
        }
        CURRENT.scope(connection, Http1 { proxy, closing }.serve(stream)).await
    }
}

impl WorkerThread {
    /// Cancels whatever is still running, which voids its reservations.
    pub fn stop(self) {
        let _ = self.stop.send(());
        let _ = self.thread.join();
    }
}

/// Lets each HTTP/2 call, which has a task of its own, find its connection.
struct OnConnection {
    proxy: Arc<HttpProxy<Proxy>>,
    connection: Arc<Connection>,
}

#[async_trait]
impl HttpServerApp for OnConnection {
    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        options.data_frame_budget(DATA_FRAME_BYTES_MAX);
        Some(options)
    }

    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        closing: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        CURRENT.scope(self.connection.clone(), self.proxy.process_new_http(session, closing)).await
    }
}

//! The portal's listener. It has a thread of its own, so that its visitors cannot hold up a call, the
//! admin API or a background job.

use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use openssl::ssl::Ssl;
use pingora_limits::inflight::Inflight;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_openssl::SslStream;

use super::acceptor::{ACCEPT_PAUSE, Tls};
use crate::api::portal::{self, Peer};
use crate::auth::subscriber;
use crate::downstream::proxy_protocol;
use crate::gateway::Gateway;

const CONNECTIONS_MAX: u32 = 2048;
const CONNECTIONS_PER_ADDRESS_MAX: isize = 256;
const HEAD_BYTES_MAX: usize = 32 * 1024;
/// After the first, a connection takes no further request. After the second it is cut, which bounds
/// a slow reader and leaves time for a long export.
const REUSED_FOR: Duration = Duration::from_mins(1);
const LIFETIME_MAX: Duration = Duration::from_mins(15);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// So that it takes at most half of a node's connections to PostgreSQL.
const BLOCKING_THREADS_MAX: usize = 2;

pub struct PortalServer {
    closing: watch::Sender<bool>,
    stopped: oneshot::Receiver<()>,
}

struct Listener {
    gateway: Arc<Gateway>,
    router: Router,
    tls: Tls,
    by_address: Inflight,
    closing: watch::Receiver<bool>,
}

impl PortalServer {
    pub fn start(
        socket: std::net::TcpListener,
        gateway: Arc<Gateway>,
        tls: Tls,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS_MAX)
            .build()?;
        let socket = {
            let _context = runtime.enter();
            TcpListener::from_std(socket)?
        };
        let ((closing, is_closing), (stop, stopped)) = (watch::channel(false), oneshot::channel());
        let router = portal::router(gateway.clone());
        let listener =
            Listener { gateway, router, tls, by_address: Inflight::new(), closing: is_closing };
        std::thread::Builder::new().name("portal".into()).spawn(move || {
            runtime.block_on(Arc::new(listener).run(socket));
            runtime.shutdown_background();
            let _ = stop.send(());
        })?;
        Ok(Self { closing, stopped })
    }

    pub fn stop_accepting(&self) {
        self.closing.send_replace(true);
    }

    pub async fn stop(self) {
        self.stop_accepting();
        let _ = self.stopped.await;
    }
}

impl Listener {
    async fn run(self: Arc<Self>, socket: TcpListener) {
        let permits = Arc::new(Semaphore::new(CONNECTIONS_MAX as usize));
        let accept = async {
            // At the cap, new connections wait in the kernel's queue.
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let Ok((stream, peer)) = socket.accept().await else {
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                let connection = self.clone().run_connection(stream, peer.ip().to_canonical());
                tokio::spawn(async move { (timeout(LIFETIME_MAX, connection).await, permit).0 });
            }
        };
        tokio::select! {
            () = accept => {}
            () = self.closed() => {}
        }
        drop(socket);
        let _ = timeout(STOP_TIMEOUT, permits.acquire_many(CONNECTIONS_MAX)).await;
    }

    async fn closed(&self) {
        let _ = self.closing.clone().wait_for(|closing| *closing).await;
    }

    async fn run_connection(
        self: Arc<Self>,
        mut stream: TcpStream,
        mut peer: IpAddr,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let clients = self.gateway.catalog.load().clients.clone();
        let head_timeout = clients.header_timeout.0;
        if clients.expects_proxy_header(peer) {
            peer = proxy_protocol::caller(&mut stream, peer, head_timeout).await?;
        }
        let (_counted, open) = self.by_address.incr(subscriber(peer), 1);
        if open > CONNECTIONS_PER_ADDRESS_MAX && !clients.trusts(peer) {
            return Ok(());
        }
        let Some(acceptor) = self.tls.load_full() else {
            return self.serve(stream, peer, head_timeout).await;
        };
        let mut stream = SslStream::new(Ssl::new(acceptor.context())?, stream)?;
        timeout(head_timeout, Pin::new(&mut stream).accept()).await?.map_err(io::Error::other)?;
        self.serve(stream, peer, head_timeout).await
    }

    async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: IpAddr,
        head_timeout: Duration,
    ) -> io::Result<()> {
        let router = TowerToHyperService::new(self.router.clone());
        let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(Peer(peer));
            router.call(request)
        });
        let mut connection = pin!(
            http1::Builder::new()
                // A visitor who hangs up keeps the connection's place until the handler ends, so
                // that the cap on connections also bounds the work that waits for the store.
                .half_close(true)
                .timer(TokioTimer::new())
                .header_read_timeout(head_timeout)
                .max_header_size(HEAD_BYTES_MAX)
                .serve_connection(TokioIo::new(stream), service)
        );
        tokio::select! {
            ended = connection.as_mut() => return ended.map_err(io::Error::other),
            _ = timeout(REUSED_FOR, self.closed()) => connection.as_mut().graceful_shutdown(),
        }
        connection.await.map_err(io::Error::other)
    }
}

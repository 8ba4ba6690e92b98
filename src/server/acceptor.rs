//! The loop that accepts callers' connections, and the workers that it gives them to.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use openssl::ssl::SslAcceptor;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinHandle;

use super::worker::{Accepted, EventLoop, WorkerThread};
use crate::gateway::Gateway;

/// After an accept fails, most likely for want of descriptors.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub type Tls = Arc<ArcSwapOption<SslAcceptor>>;

pub struct Acceptor {
    threads: Vec<WorkerThread>,
    accepting: JoinHandle<io::Result<()>>,
    closing: watch::Sender<bool>,
    drain: watch::Sender<Option<Duration>>,
    /// One permit per connection that may be open.
    permits: Arc<Semaphore>,
    capacity: u32,
}

impl Acceptor {
    pub fn start(
        gateway: &Arc<Gateway>,
        listener: TcpListener,
        tls: Tls,
        workers: usize,
    ) -> io::Result<Self> {
        let (closing, drain) = (watch::Sender::new(false), watch::Sender::new(None));
        let start = |index| {
            EventLoop::start(index, gateway.clone(), closing.subscribe(), drain.subscribe())
        };
        let (workers, threads): (Vec<_>, Vec<_>) =
            (0..workers).map(start).collect::<io::Result<_>>()?;
        let capacity = gateway.catalog.load().clients.max_connections.get();
        let permits = Arc::new(Semaphore::new(capacity as usize));
        let first = workers.first().ok_or(io::ErrorKind::InvalidInput)?.runtime.clone();
        let accepting = first.spawn(accept(listener, workers, tls, permits.clone()));
        Ok(Self { threads, accepting, closing, drain, permits, capacity })
    }

    /// Stops accepting. A connection closes after its next response, or once idle for `grace`.
    pub fn begin_drain(&self, grace: Duration) {
        self.accepting.abort();
        self.closing.send_replace(true);
        self.drain.send_replace(Some(grace));
    }

    /// Completes when no connection is left.
    pub async fn drained(&self) {
        let _ = self.permits.acquire_many(self.capacity).await;
    }

    pub fn stop(self) {
        self.threads.into_iter().for_each(WorkerThread::stop);
    }
}

async fn accept(
    listener: TcpListener,
    workers: Vec<Arc<EventLoop>>,
    tls: Tls,
    permits: Arc<Semaphore>,
) -> io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    // At the cap, new connections wait in the kernel's queue.
    while let Ok(permit) = permits.clone().acquire_owned().await {
        match listener.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok((stream, peer)) => {
                if let Some(worker) = workers.iter().min_by_key(|worker| worker.load()) {
                    worker.adopt(Accepted { stream, peer, tls: tls.load_full(), permit });
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
    Ok(())
}

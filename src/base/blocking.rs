//! Running blocking work on a thread that serves no connection.

use std::io;
use std::sync::Arc;

use tokio::sync::Semaphore;

const JOBS_MAX: usize = 4096;

/// Bounds the blocking work that requests have running or waiting. Clones share the bound.
#[derive(Clone)]
pub struct BlockingPool(Arc<Semaphore>);

impl Default for BlockingPool {
    fn default() -> Self {
        Self(Semaphore::new(JOBS_MAX).into())
    }
}

impl BlockingPool {
    /// Fails at once if the pool is full.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let full = |_| io::Error::other("too much work is waiting for the store");
        let slot = self.0.clone().try_acquire_owned().map_err(full)?;
        tokio::task::spawn_blocking(move || (work(), slot).0).await.map_err(io::Error::other)
    }
}

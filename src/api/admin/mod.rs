//! The admin API, on its own listener.

mod accounts;
mod activity;
mod corrections;
mod import;
mod keys;
mod openapi;
mod portal;
mod process;
mod reported_usage;
mod routes;
mod schemas;
mod support;
mod terms;
mod token;
mod usage;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use process::{Action, ControlRequest};
use tokio::sync::{Mutex, Notify, mpsc};
use tokio::task::JoinHandle;

use super::rest::Answer;
use crate::auth::Account;
use crate::base::ids::AccountId;
use crate::errors::Reason;
use crate::gateway::Gateway;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Admin {
    gateway: Arc<Gateway>,
    control: mpsc::Sender<ControlRequest>,
    draining: AtomicBool,
    stop: Notify,
    correcting: Mutex<()>,
}

type State = axum::extract::State<Arc<Admin>>;

impl Admin {
    async fn account_id(&self, name: String) -> Answer<AccountId> {
        Ok(self.gateway.off_thread(move |gateway| gateway.store.account_id(&name)).await?)
    }

    /// It may have been opened or changed on another node a moment ago.
    async fn account(&self, name: String) -> Answer<Arc<Account>> {
        self.gateway.off_thread(|gateway| gateway.auth.follow_store()).await?;
        Ok(self.gateway.auth.directory.account(&name).ok_or(Reason::AccountUnknown)?)
    }
}

pub struct AdminServer {
    admin: Arc<Admin>,
    serving: JoinHandle<io::Result<()>>,
}

impl AdminServer {
    pub fn start(
        listener: std::net::TcpListener,
        gateway: Arc<Gateway>,
        control: mpsc::Sender<ControlRequest>,
    ) -> io::Result<Self> {
        let admin = Arc::new(Admin {
            gateway,
            control,
            draining: AtomicBool::new(false),
            stop: Notify::new(),
            correcting: Mutex::new(()),
        });
        let stopped = admin.clone();
        let server = axum::serve(
            tokio::net::TcpListener::from_std(listener)?,
            routes::router(admin.clone()),
        )
        .with_graceful_shutdown(async move { stopped.stop.notified().await });
        Ok(Self { admin, serving: tokio::spawn(server.into_future()) })
    }

    /// From now on `/ready` says no.
    pub fn mark_draining(&self) {
        self.admin.draining.store(true, Ordering::Relaxed);
    }

    pub fn stop_accepting(&self) {
        self.admin.stop.notify_one();
    }

    pub async fn stop(self) {
        self.stop_accepting();
        let _ = tokio::time::timeout(STOP_TIMEOUT, self.serving).await;
    }
}

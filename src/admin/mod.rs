//! The admin API, on its own listener.

mod accounts;
mod extract;
mod import;
mod keys;
mod middleware;
mod paging;
mod process;
mod terms;
mod usage;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{get, post};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;

use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::server::Order;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Admin {
    gateway: Arc<Gateway>,
    orders: mpsc::Sender<Order>,
    draining: AtomicBool,
    stop: Notify,
}

type State = axum::extract::State<Arc<Admin>>;
type Answer<T> = Result<T, Failure>;

fn routes(admin: Arc<Admin>) -> Router {
    let guarded = Router::new()
        .route("/admin/accounts", get(accounts::list).post(accounts::create))
        .route("/admin/accounts/{id}", get(accounts::show).patch(accounts::update))
        .route("/admin/accounts/{id}/suspend", post(accounts::set_suspended::<true>))
        .route("/admin/accounts/{id}/resume", post(accounts::set_suspended::<false>))
        .route("/admin/accounts/{id}/ban", post(accounts::set_banned::<true>))
        .route("/admin/accounts/{id}/unban", post(accounts::set_banned::<false>))
        .route("/admin/accounts/{id}/credits", post(accounts::credit))
        .route("/admin/accounts/{id}/ledger", get(accounts::ledger))
        .route("/admin/keys", get(keys::list).post(keys::create))
        .route("/admin/keys/import", post(import::import))
        .route("/admin/keys/{id}", get(keys::show).patch(keys::update))
        .route("/admin/keys/{id}/rotate", post(keys::rotate))
        .route("/admin/keys/{id}/thaw", post(keys::thaw))
        .route("/admin/keys/{id}/revoke", post(keys::revoke))
        .route("/admin/vaults", get(accounts::vaults))
        .route("/admin/usage", get(usage::list))
        .route("/admin/apis", get(process::apis))
        .route("/admin/reload", post(process::reload))
        .route("/admin/upgrade", post(process::upgrade));
    #[cfg(debug_assertions)]
    let guarded = guarded.route("/test/clock", post(process::advance_clock));
    guarded
        .route_layer(from_fn_with_state(admin.clone(), middleware::require_token))
        .route("/health", get(process::health))
        .route("/ready", get(process::ready))
        .route("/metrics", get(process::metrics))
        .fallback(async || Failure::from(Reason::RouteNotFound))
        .method_not_allowed_fallback(async || Failure::from(Reason::MethodNotAllowed))
        .layer(from_fn(middleware::envelope))
        .with_state(admin)
}

impl Admin {
    /// Runs a write, and returns once this process's calls see its effect.
    async fn change<T: Send + 'static>(
        &self,
        write: impl FnOnce(&Gateway) -> crate::store::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let work = |gateway: &Gateway| {
            write(gateway).and_then(|value| gateway.follow_store().map(|()| value))
        };
        Ok(self.gateway.off_thread(work).await?)
    }

    /// Runs a read that sees every charge settled so far.
    async fn report<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Gateway) -> crate::store::Result<T> + Send + 'static,
    ) -> Answer<T> {
        // With the disk full the operator still gets to look, at figures that may lag.
        let _ = self.gateway.ledger.flush().await;
        Ok(self.gateway.off_thread(read).await?)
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
        orders: mpsc::Sender<Order>,
    ) -> io::Result<Self> {
        let admin = Arc::new(Admin {
            gateway,
            orders,
            draining: AtomicBool::new(false),
            stop: Notify::new(),
        });
        let stopped = admin.clone();
        let server =
            axum::serve(tokio::net::TcpListener::from_std(listener)?, routes(admin.clone()))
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

//! The life of the process: start, reload, upgrade, drain.
//!
//! Pingora does all the HTTP. Its `Server` is not used, because that sleeps through its grace
//! period, survives a failed bind, and exits even when its successor has not started.

mod chores;
mod control;
mod front;
mod listeners;
mod setup;
mod upgrade;
mod worker;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use control::Orders;
pub use control::{Action, Order};
use front::{Front, Tls};
use listeners::Listeners;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use setup::Fixed;
pub use setup::Setup;
use upgrade::Predecessor;
pub use upgrade::{is_launcher, launch};

use crate::admin::AdminServer;
use crate::clock::Clock;
use crate::gateway::Gateway;
use crate::ledger::{Bookkeeping, Ledger};
use crate::limits::SharedRates;
use crate::observe::{AccessLog, Recent, Sink, metrics};
use crate::store::{Shared, SqlStore};

/// How long an idle connection stays open for one more request. After an upgrade that request is
/// answered with `Connection: close`, so a busy client moves over without losing one.
const GRACE_ON_UPGRADE: Duration = Duration::from_secs(1);
const GRACE_ON_STOP: Duration = Duration::from_millis(100);

const OFF_THREAD_JOBS_MAX: usize = 4096;

pub struct Server {
    pub gateway: Arc<Gateway>,
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    /// Off for the demo, whose command line would start a second demo.
    pub upgradable: bool,
    config_path: PathBuf,
    fixed: Fixed,
    listeners: Listeners,
    tls: Tls,
    front: Front,
    admin: AdminServer,
    orders: Orders,
    bookkeeping: Bookkeeping,
}

/// Runs `life` on the main thread's runtime, which serves the admin API and no paid call.
pub fn block_on(life: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(16)
        .build()?;
    let outcome = runtime.block_on(life);
    // A chore may be waiting on the network, and all that it does can be done again.
    runtime.shutdown_background();
    outcome
}

impl Server {
    /// Returns once calls are being served, and tells systemd or the predecessor so.
    pub fn start(config_path: &Path) -> Result<Self> {
        let Some(predecessor) = Predecessor::find()? else {
            return Self::assemble(config_path, None).inspect(|_| notify(&[NotifyState::Ready]));
        };
        let started = predecessor
            .listeners()
            .and_then(|inherited| Self::assemble(config_path, Some(inherited)));
        predecessor.report(started.as_ref().err());
        started
    }

    fn assemble(config_path: &Path, inherited: Option<Listeners>) -> Result<Self> {
        let orders = Orders::listen()?;
        let setup = Setup::load(config_path, None)?;
        let fixed = setup.fixed();
        let listeners = Listeners::open(&setup.config, inherited)?;
        let sink = Sink::open(&setup.config.access_log, &setup.source)?;
        let shared_rates = match &fixed.store.redis {
            Some(url) => Some(SharedRates::start(
                url.clone(),
                fixed.store.tls(&setup.source)?,
                fixed.store.redis_down,
                fixed.store.lease.0,
            )?),
            None => None,
        };
        let (gateway, bookkeeping) =
            open_gateway(setup.catalog, sink, &fixed, setup.shared_store.as_ref(), shared_rates)
                .with_context(|| {
                    format!("cannot use the store in {}", fixed.store_dir.display())
                })?;

        let descriptors = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
        gateway.catalog.load().maintain();
        tokio::spawn(chores::follow_store(gateway.clone()));
        tokio::spawn(chores::forget_idle_guests(gateway.clone()));
        tokio::spawn(chores::measure_debts(gateway.clone()));
        tokio::spawn(chores::save_activity(gateway.clone()));
        tokio::spawn(chores::send_webhooks(gateway.clone()));
        tokio::spawn(chores::settle_vaults(gateway.clone()));
        tokio::spawn(chores::retire_old_entries(gateway.clone(), fixed.retention));

        let (address, admin_address) =
            (listeners.public.local_addr()?, listeners.admin.local_addr()?);
        let tls = Tls::new(setup.tls.into());
        let admin = AdminServer::start(
            listeners.admin.try_clone()?,
            gateway.clone(),
            orders.sender.clone(),
        )?;
        let front =
            Front::start(&gateway, listeners.public.try_clone()?, tls.clone(), fixed.workers)?;
        let (pid, version) = (std::process::id(), env!("CARGO_PKG_VERSION"));
        tracing::info!(listen = %address, admin = %admin_address, pid, version, "serving");
        let (config_path, upgradable) = (config_path.to_owned(), true);
        Ok(Self {
            gateway,
            address,
            admin_address,
            upgradable,
            config_path,
            fixed,
            listeners,
            tls,
            front,
            admin,
            orders,
            bookkeeping,
        })
    }

    /// Serves until told to stop or until a successor has taken over, then drains.
    pub async fn run(mut self) -> Result<()> {
        loop {
            let Order { action, reply } = self.orders.next().await;
            let outcome = match action {
                Action::Stop => return self.finish(false).await,
                Action::Reload => self.reload().await.map(|()| std::process::id()),
                Action::Upgrade => self.upgrade().await,
            };
            let succeeded = outcome.inspect_err(|error| {
                tracing::error!(error = format!("{error:#}"), "carrying on unchanged")
            });
            let replaced = action == Action::Upgrade && succeeded.is_ok();
            let _ = reply.map(|reply| reply.send(succeeded));
            if replaced {
                return self.finish(true).await;
            }
        }
    }

    async fn reload(&self) -> Result<()> {
        let (path, gateway) = (self.config_path.clone(), self.gateway.clone());
        let load = move || {
            let setup = Setup::load(&path, Some(&gateway.catalog.load()))?;
            gateway.access_log.redirect(Sink::open(&setup.config.access_log, &setup.source)?);
            anyhow::Ok(setup)
        };
        let loaded = tokio::task::spawn_blocking(load).await?;
        metrics::RELOAD_FAILED.set(loaded.is_err().into());
        let setup = loaded.context("cannot reload")?;
        if setup.fixed() != self.fixed {
            tracing::warn!(
                "listen, threads, drain_timeout, max_connections and [store] change only with an upgrade or a restart"
            );
        }
        setup.catalog.maintain();
        self.tls.store(setup.tls);
        self.gateway.catalog.store(Arc::new(setup.catalog));
        tracing::info!("reloaded");
        Ok(())
    }

    async fn upgrade(&self) -> Result<u32> {
        if !self.upgradable {
            bail!("the demo cannot be upgraded");
        }
        let successor =
            upgrade::start_successor(&self.listeners).await.context("cannot upgrade")?;
        notify(&[NotifyState::MainPid(successor)]);
        Ok(successor)
    }

    async fn finish(self, replaced: bool) -> Result<()> {
        let Self { gateway, listeners, front, admin, mut orders, bookkeeping, fixed, .. } = self;
        drop(listeners);
        if replaced {
            admin.stop_accepting();
        } else {
            notify(&[NotifyState::Stopping]);
        }
        admin.mark_draining();
        front.begin_drain(if replaced { GRACE_ON_UPGRADE } else { GRACE_ON_STOP });
        tracing::info!(pid = std::process::id(), "draining");
        let out_of_patience = out_of_patience(&mut orders, replaced, fixed.drain_timeout);
        tokio::select! {
            () = front.drained() => {}
            () = out_of_patience => tracing::warn!("cutting the calls that are still open"),
        }
        admin.stop().await;
        front.stop();
        gateway.access_log.flush();
        // Only the charts would miss it.
        let _ = gateway.save_activity();
        bookkeeping
            .close()
            .context("cannot fold the journal into the store; the next start will")?;
        tracing::info!(pid = std::process::id(), "stopped");
        Ok(())
    }
}

/// Completes when a drain must cut the calls that are still open. After an upgrade, streams may
/// take as long as they like, and an order to stop starts the clock.
async fn out_of_patience(orders: &mut Orders, replaced: bool, drain_timeout: Duration) {
    if replaced {
        orders.next_stop().await;
        tracing::info!("open calls have until drain_timeout");
    }
    let insisted = async {
        // systemd signals the rest of a service again as soon as its main process has ended.
        if replaced && std::env::var_os("NOTIFY_SOCKET").is_some() {
            orders.next_stop().await;
            tracing::info!("one more signal cuts the open calls");
        }
        orders.next_stop().await;
    };
    let _ = tokio::time::timeout(drain_timeout, insisted).await;
}

fn open_gateway(
    catalog: crate::catalog::Catalog,
    sink: Sink,
    fixed: &Fixed,
    shared_store: Option<&Shared>,
    shared_rates: Option<Arc<SharedRates>>,
) -> Result<(Arc<Gateway>, Bookkeeping)> {
    let clock = Arc::new(Clock::default());
    let open = || SqlStore::open(&fixed.store_dir, shared_store).map(Arc::new);
    let store = open()?;
    // With connections of its own, no run of slow reports can cost the ledger its lease.
    let ledgers_store = if shared_store.is_some() { open()? } else { store.clone() };
    let (ledger, bookkeeping) =
        Ledger::open(&store.home, ledgers_store, clock.clone(), fixed.workers, fixed.store.sync)?;
    let gateway = Gateway {
        catalog: ArcSwap::from_pointee(catalog),
        directory: Default::default(),
        ledger,
        store,
        activity: Default::default(),
        recent: Recent::new(fixed.workers, clock.now()),
        clock,
        flood: Default::default(),
        guests: Default::default(),
        shared_rates,
        deductions: Default::default(),
        buffered_bytes: Default::default(),
        buffered_for_strangers: Default::default(),
        off_thread_slots: Arc::new(tokio::sync::Semaphore::new(OFF_THREAD_JOBS_MAX)),
        in_flight: pingora_limits::inflight::Inflight::new(),
        access_log: AccessLog::start(sink, fixed.workers)?,
    };
    gateway.follow_store()?;
    Ok((Arc::new(gateway), bookkeeping))
}

/// Does nothing outside systemd.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

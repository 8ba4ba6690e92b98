//! The life of the process: start, reload, upgrade, drain.
//!
//! Pingora does all the HTTP. Its `Server` is not used, because that sleeps through its grace
//! period, survives a failed bind, and exits even when its successor has not started.

mod acceptor;
mod control;
mod listeners;
mod portal;
mod setup;
mod upgrade;
mod worker;

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use acceptor::{Acceptor, Tls};
use anyhow::{Context, Result, bail};
use control::ControlChannel;
use futures_util::FutureExt;
use listeners::Listeners;
use portal::PortalServer;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
pub use setup::Setup;
use setup::StartupSettings;
use upgrade::Predecessor;
pub use upgrade::{is_launcher, launch};

use crate::api::admin::{Action, AdminServer, ControlRequest};
use crate::base::clock::Clock;
use crate::config::PostgresSettings;
use crate::gateway::Gateway;
use crate::jobs;
use crate::ledger::{Bookkeeping, Ledger};
use crate::limits::SharedRates;
use crate::observe::{AccessLog, Recent, Sink, Telemetry, metrics};
use crate::store::SqlStore;

/// How long an idle connection stays open for one more request. After an upgrade that request is
/// answered with `Connection: close`, so a busy client moves over without losing one.
const GRACE_ON_UPGRADE: Duration = Duration::from_secs(1);
const GRACE_ON_STOP: Duration = Duration::from_millis(100);
/// How long a successor expects its predecessor to finish the admin requests that it had accepted.
const OVERLAP_ON_UPGRADE: Duration = Duration::from_secs(2);

pub struct Server {
    pub gateway: Arc<Gateway>,
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub portal_address: Option<SocketAddr>,
    /// Off for the demo, whose command line would start a second demo.
    pub upgradable: bool,
    config_path: PathBuf,
    startup: StartupSettings,
    listeners: Listeners,
    tls: Tls,
    portal_tls: Tls,
    acceptor: Acceptor,
    admin: AdminServer,
    portal: Option<PortalServer>,
    control: ControlChannel,
    bookkeeping: Bookkeeping,
}

/// Runs `life` on the main thread's runtime, which serves the admin API and no paid call.
pub fn block_on(life: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(16)
        .build()?;
    let outcome = runtime.block_on(life);
    // A job may be waiting on the network, and all that it does can be done again.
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
        let control = ControlChannel::listen()?;
        let setup = Setup::load(config_path, None)?;
        let startup = setup.startup();
        let is_successor = inherited.is_some();
        let listeners = Listeners::open(&setup.config, inherited)?;
        let sink = Sink::open(&setup.config.access_log, &setup.source)?;
        let shared_rates = match &startup.store.redis {
            Some(url) => Some(SharedRates::start(
                url.clone(),
                startup.store.redis_tls(&setup.source)?,
                startup.store.redis_down,
                startup.store.lease.0,
            )?),
            None => None,
        };
        let (gateway, bookkeeping) =
            open_gateway(setup.catalog, sink, &startup, setup.shared_store.as_ref(), shared_rates)
                .with_context(|| {
                    format!("cannot use the store in {}", startup.store_dir.display())
                })?;

        let descriptors = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
        gateway.catalog.load().maintain();
        warn_of_missing_plans(&gateway);
        gateway.catalog.load().warnings().iter().for_each(|it| tracing::warn!("{it}"));
        jobs::start(&gateway, startup.retention);
        gateway.auth.catch_up.set_wanted(is_successor);

        let (address, admin_address) =
            (listeners.public.local_addr()?, listeners.admin.local_addr()?);
        let portal_address = listeners.portal.as_ref().map(TcpListener::local_addr).transpose()?;
        let (tls, portal_tls) = (Tls::new(setup.tls.into()), Tls::new(setup.portal_tls.into()));
        let start_portal = |socket: &TcpListener| {
            PortalServer::start(socket.try_clone()?, gateway.clone(), portal_tls.clone())
        };
        let portal = listeners.portal.as_ref().map(start_portal).transpose()?;
        let admin = AdminServer::start(
            listeners.admin.try_clone()?,
            gateway.clone(),
            control.sender.clone(),
        )?;
        let acceptor =
            Acceptor::start(&gateway, listeners.public.try_clone()?, tls.clone(), startup.workers)?;
        let (pid, version) = (std::process::id(), env!("CARGO_PKG_VERSION"));
        tracing::info!(listen = %address, admin = %admin_address, portal = portal_address.map(display), pid, version, "serving");
        let (config_path, upgradable) = (config_path.to_owned(), true);
        Ok(Self {
            gateway,
            address,
            admin_address,
            portal_address,
            upgradable,
            config_path,
            startup,
            listeners,
            tls,
            portal_tls,
            acceptor,
            admin,
            portal,
            control,
            bookkeeping,
        })
    }

    /// Serves until told to stop or until a successor has taken over, then drains.
    pub async fn run(mut self) -> Result<()> {
        let mut overlap = pin!(tokio::time::sleep(OVERLAP_ON_UPGRADE).fuse());
        loop {
            let ControlRequest { action, reply } = tokio::select! {
                request = self.control.next() => request,
                () = &mut overlap => {
                    self.gateway.auth.catch_up.set_wanted(false);
                    continue;
                }
            };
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

    pub async fn reload(&self) -> Result<()> {
        let (path, gateway) = (self.config_path.clone(), self.gateway.clone());
        let load = move || {
            let previous = gateway.catalog.load();
            let setup = Setup::load(&path, Some(&previous))?;
            for plan in
                previous.plans.iter().filter(|it| setup.catalog.plans.get(&it.name).is_none())
            {
                gateway.auth.follow_store()?;
                if let Some(user) = gateway.auth.directory.user_of_plan(&plan.name) {
                    bail!("the plan `{}` is gone, and {user} is on it", plan.name);
                }
            }
            gateway
                .telemetry
                .access_log
                .redirect(Sink::open(&setup.config.access_log, &setup.source)?);
            anyhow::Ok(setup)
        };
        let loaded = tokio::task::spawn_blocking(load).await?;
        metrics::RELOAD_FAILED.set(loaded.is_err().into());
        let setup = loaded.context("cannot reload")?;
        if setup.startup() != self.startup {
            tracing::warn!(
                "the listeners, threads, drain_timeout, max_connections and [store] change only with an upgrade or a restart"
            );
        }
        setup.catalog.maintain();
        setup.catalog.warnings().iter().for_each(|it| tracing::warn!("{it}"));
        self.tls.store(setup.tls);
        self.portal_tls.store(setup.portal_tls);
        self.gateway.catalog.store(Arc::new(setup.catalog));
        tracing::info!("reloaded");
        Ok(())
    }

    async fn upgrade(&self) -> Result<u32> {
        if !self.upgradable {
            bail!("the demo cannot be upgraded");
        }
        let catch_up = &self.gateway.auth.catch_up;
        catch_up.set_wanted(true);
        let started = upgrade::start_successor(&self.listeners).await;
        let successor =
            started.inspect_err(|_| catch_up.set_wanted(false)).context("cannot upgrade")?;
        notify(&[NotifyState::MainPid(successor)]);
        Ok(successor)
    }

    async fn finish(self, replaced: bool) -> Result<()> {
        let Self {
            gateway,
            listeners,
            acceptor,
            admin,
            portal,
            mut control,
            bookkeeping,
            startup,
            ..
        } = self;
        drop(listeners);
        portal.iter().for_each(PortalServer::stop_accepting);
        if replaced {
            admin.stop_accepting();
        } else {
            gateway.mark_stopping();
            notify(&[NotifyState::Stopping]);
        }
        admin.mark_draining();
        acceptor.begin_drain(if replaced { GRACE_ON_UPGRADE } else { GRACE_ON_STOP });
        tracing::info!(pid = std::process::id(), "draining");
        let drain_expired = drain_expired(&mut control, replaced, startup.drain_timeout);
        tokio::select! {
            () = acceptor.drained() => {}
            () = drain_expired => tracing::warn!("cutting the calls that are still open"),
        }
        admin.stop().await;
        if let Some(portal) = portal {
            portal.stop().await;
        }
        acceptor.stop();
        gateway.telemetry.access_log.flush();
        // A failure here loses only a few seconds of the charts.
        let _ = gateway.save_activity();
        bookkeeping
            .close()
            .context("cannot fold the journal into the store; the next start will")?;
        tracing::info!(pid = std::process::id(), "stopped");
        Ok(())
    }
}

/// Completes when a drain must cut the calls that are still open. After an upgrade, streams may
/// take as long as they like, and `drain_timeout` starts only with a request to stop.
async fn drain_expired(control: &mut ControlChannel, replaced: bool, drain_timeout: Duration) {
    if replaced {
        control.next_stop().await;
        tracing::info!("open calls have until drain_timeout");
    }
    let insisted = async {
        // `systemctl stop` signals a replaced process twice: at once, and again when the main
        // process has ended. The second must not count as an operator's wish to cut the calls.
        if replaced && std::env::var_os("NOTIFY_SOCKET").is_some() {
            control.next_stop().await;
            tracing::info!("one more signal cuts the open calls");
        }
        control.next_stop().await;
    };
    let _ = tokio::time::timeout(drain_timeout, insisted).await;
}

fn open_gateway(
    catalog: crate::catalog::Catalog,
    sink: Sink,
    startup: &StartupSettings,
    shared_store: Option<&PostgresSettings>,
    shared_rates: Option<Arc<SharedRates>>,
) -> Result<(Arc<Gateway>, Bookkeeping)> {
    let clock = Arc::new(Clock::default());
    let open = || SqlStore::open(&startup.store_dir, shared_store).map(Arc::new);
    let store = open()?;
    // The ledger has its own connections, so that slow reports cannot delay its heartbeat.
    let ledgers_store = if shared_store.is_some() { open()? } else { store.clone() };
    let (ledger, bookkeeping) = Ledger::open(
        &store.home,
        ledgers_store,
        clock.clone(),
        startup.workers,
        startup.store.sync,
    )?;
    let telemetry = Telemetry {
        access_log: AccessLog::start(sink, startup.workers)?,
        activity: Default::default(),
        free_cuts: Default::default(),
        recent: Recent::new(startup.workers, clock.now()),
    };
    Ok((Gateway::new(catalog, store, ledger, shared_rates, clock, telemetry)?, bookkeeping))
}

/// A start is not refused for this, as a reload is, since every other customer would then be cut off.
fn warn_of_missing_plans(gateway: &Gateway) {
    let catalog = gateway.catalog.load();
    let stranded = gateway
        .auth
        .directory
        .accounts_where(|it| catalog.plans.find(it.terms.plan.as_deref()).is_err());
    if let Some(first) = stranded.first() {
        let (accounts, first) = (stranded.len(), &first.name);
        tracing::error!(
            accounts,
            first,
            "some accounts are on plans that have gone, and their calls fail"
        );
    }
}

/// Does nothing outside systemd.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

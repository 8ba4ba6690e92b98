//! The commands that work on files, whether or not a gateway is running.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use futures_util::future::join_all;

use super::{ConfigPath, print};
use crate::auth::AFTER_A_REWIND;
use crate::base::clock::Clock;
use crate::catalog::Catalog;
use crate::config::{ConfigFile, PostgresSettings, StoreConfig};
use crate::errors::Failure;
use crate::server::{self, Setup};
use crate::store::{Allowances, Registry, Reports, SqlStore, sqlite_path};
use crate::{ledger, upstream};

#[derive(Subcommand)]
pub enum LedgerCommand {
    /// Exit 0 when every balance, and what each account owes, is the sum of its entries
    Verify(ConfigPath),
    /// Write a consistent copy of the store to a new file, while the gateway runs or not
    Backup {
        destination: PathBuf,
        #[command(flatten)]
        file: ConfigPath,
    },
    /// Make a backup the store. The store's folder must be empty or absent
    Restore {
        backup: PathBuf,
        #[command(flatten)]
        file: ConfigPath,
    },
    /// After `pg_restore`: end the portal's sessions, which the backup may have revived
    Restored(ConfigPath),
    /// Copy a stopped gateway's embedded store to an empty `store.postgres`, and verify the copy
    Migrate(ConfigPath),
}

pub fn check(path: &Path) -> Result<()> {
    let setup = Setup::load(path, None)?;
    warn_of_unusable_targets(&setup.catalog)?;
    for warning in setup.catalog.warnings() {
        let _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
    let apis = setup.config.apis;
    for api in apis.iter().filter(|api| !api.models.is_empty() && api.request_usage.is_none()) {
        let _ = writeln!(
            std::io::stderr(),
            "note: `{}` charges an estimate for a Chat stream whose caller does not ask for usage. \
             Set `request_usage = true` to charge it exactly, or `false` to keep bodies untouched.",
            api.slug.get_ref().0
        );
    }
    let apis = apis.len();
    print(format_args!("{}: ok, {apis} API{}", path.display(), if apis == 1 { "" } else { "s" }))
}

/// Only a warning, since a name may resolve differently where and when the gateway runs.
fn warn_of_unusable_targets(catalog: &Catalog) -> Result<()> {
    server::block_on(async {
        let upstreams: Vec<_> = catalog.apis.iter().flat_map(|api| api.upstreams()).collect();
        let findings = join_all(upstreams.iter().map(|it| upstream::diagnose(it))).await;
        for (upstream, failures) in upstreams.iter().zip(findings) {
            for cause in failures.iter().filter_map(Failure::cause) {
                let api = &upstream.settings.api;
                writeln!(std::io::stderr(), "warning: `{api}` cannot use a target: {cause}")?;
            }
        }
        Ok(())
    })
}

pub fn ledger(command: LedgerCommand) -> Result<()> {
    match command {
        LedgerCommand::Verify(file) => {
            let (dir, shared) = location(&file)?;
            verify(&open(&dir, shared.as_ref())?)
        }
        LedgerCommand::Migrate(file) => migrate(&file),
        LedgerCommand::Backup { destination, file } => {
            ensure!(
                !destination.exists(),
                "{} exists, and a backup replaces nothing",
                destination.display()
            );
            let written = open(&embedded_dir(&file)?, None)?.back_up(&destination);
            written.with_context(|| format!("cannot write {}", destination.display()))?;
            print(format_args!("wrote {}", destination.display()))
        }
        LedgerCommand::Restore { backup, file } => {
            let dir = embedded_dir(&file)?;
            let store = SqlStore::restore(&backup, &dir)
                .with_context(|| format!("cannot restore {}", backup.display()))?;
            ledger::recover(&dir, &store, Clock::default().now())?;
            accept_restored(&store)?;
            drop(store);
            give_to_folder_owner(&dir)
        }
        LedgerCommand::Restored(file) => {
            let (dir, shared) = location(&file)?;
            accept_restored(&open(&dir, shared.as_ref())?)
        }
    }
}

fn accept_restored(store: &SqlStore) -> Result<()> {
    let ended = store.accept_rewind()?;
    print(format_args!("ended {ended} portal sessions and sign-in links"))?;
    print(format_args!("warning: {AFTER_A_REWIND}"))?;
    verify(store)
}

fn migrate(file: &ConfigPath) -> Result<()> {
    let (dir, shared) = location(file)?;
    let shared = shared.context("store.postgres is not set")?;
    let source = open(&dir, None)?;
    ensure!(
        source.local_holders()?.is_empty(),
        "a gateway is using {}; stop it first",
        dir.display()
    );
    let target = SqlStore::open(&dir, Some(&shared))?;
    target.take_over(&source)?;
    ensure!(target.audit()? == source.audit()?, "the copy does not add up as the original does");
    verify(&target)
}

fn location(file: &ConfigPath) -> Result<(PathBuf, Option<PostgresSettings>)> {
    let source = ConfigFile::read(&file.config)?;
    let config: StoreConfig = source.section("store")?;
    Ok((source.resolve(&config.dir), config.shared(&source)?))
}

fn embedded_dir(file: &ConfigPath) -> Result<PathBuf> {
    let (dir, shared) = location(file)?;
    ensure!(shared.is_none(), "the store is in PostgreSQL: use pg_dump and pg_restore");
    Ok(dir)
}

/// The store with every charge so far on this machine in it, from dead processes and from live ones.
fn open(dir: &Path, shared: Option<&PostgresSettings>) -> Result<SqlStore> {
    if shared.is_none() {
        let path = sqlite_path(dir);
        path.metadata().with_context(|| format!("there is no store at {}", path.display()))?;
    }
    let store = SqlStore::open(dir, shared)
        .with_context(|| format!("cannot open the store in {}", dir.display()))?;
    ledger::recover(&store.home, &store, Clock::default().now())?;
    ledger::await_folded(&store.home, &store)?;
    if let Some(damaged) = ledger::damaged_journals(&store.home)?.first() {
        bail!(
            "charges may be missing: {} was folded only in part; move it away once you have looked",
            damaged.display()
        );
    }
    Ok(store)
}

fn verify(store: &SqlStore) -> Result<()> {
    let audit = store.audit()?;
    audit.faults.iter().try_for_each(print)?;
    ensure!(
        audit.faults.is_empty(),
        "{} of {} accounts do not add up",
        audit.faults.len(),
        audit.accounts
    );
    print(format_args!("ok: {} accounts, {} entries", audit.accounts, audit.entries))
}

/// A restore run by root must leave a file that the service's user can write.
fn give_to_folder_owner(dir: &Path) -> Result<()> {
    let folder = dir.metadata()?;
    Ok(std::os::unix::fs::chown(sqlite_path(dir), Some(folder.uid()), None)?)
}

//! The commands that work on files, whether or not a gateway is running.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;

use super::{ConfigFile, print};
use crate::config::{Source, StoreConfig};
use crate::ledger;
use crate::server::Setup;
use crate::store::{Reports, SqliteStore};

#[derive(Subcommand)]
pub enum LedgerCommand {
    /// Exit 0 when every balance equals the sum of its entries
    Verify(ConfigFile),
    /// Write a consistent copy of the store to a new file, while the gateway runs or not
    Backup {
        destination: PathBuf,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Make a backup the store. The store's folder must be empty or absent
    Restore {
        backup: PathBuf,
        #[command(flatten)]
        file: ConfigFile,
    },
}

pub fn check(path: &Path) -> Result<()> {
    let apis = Setup::load(path, None)?.catalog.apis.len();
    print(format_args!("{}: ok, {apis} API{}", path.display(), if apis == 1 { "" } else { "s" }))
}

pub fn ledger(command: LedgerCommand) -> Result<()> {
    match command {
        LedgerCommand::Verify(file) => verify(&open(&store_dir(&file)?)?),
        LedgerCommand::Backup { destination, file } => {
            ensure!(
                !destination.exists(),
                "{} exists, and a backup replaces nothing",
                destination.display()
            );
            let written = open(&store_dir(&file)?)?.back_up(&destination);
            written.with_context(|| format!("cannot write {}", destination.display()))?;
            print(format_args!("wrote {}", destination.display()))
        }
        LedgerCommand::Restore { backup, file } => {
            let dir = store_dir(&file)?;
            let store = SqliteStore::restore(&backup, &dir)
                .with_context(|| format!("cannot restore {}", backup.display()))?;
            ledger::recover(&dir, &store)?;
            verify(&store)?;
            drop(store);
            give_to_folder_owner(&dir)
        }
    }
}

fn store_dir(file: &ConfigFile) -> Result<PathBuf> {
    let source = Source::read(&file.config)?;
    Ok(source.resolve(&source.section::<StoreConfig>("store")?.dir))
}

/// The store with every charge so far in it, from dead processes and from live ones.
fn open(dir: &Path) -> Result<SqliteStore> {
    let path = SqliteStore::path_in(dir);
    path.metadata().with_context(|| format!("there is no store at {}", path.display()))?;
    let store =
        SqliteStore::open(dir).with_context(|| format!("cannot open {}", path.display()))?;
    ledger::recover(dir, &store)?;
    ledger::await_folded(dir, &store)?;
    if let Some(damaged) = ledger::damaged_journals(dir)?.first() {
        bail!(
            "charges may be missing: {} was folded only in part; move it away once you have looked",
            damaged.display()
        );
    }
    Ok(store)
}

fn verify(store: &SqliteStore) -> Result<()> {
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
    Ok(std::os::unix::fs::chown(SqliteStore::path_in(dir), Some(folder.uid()), None)?)
}

//! Recovering from a process that has ended: fold its journal, then free its allowances.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::segment::{FIRST_RECORD, Segment};
use super::{folder_in, remove_if_present};
use crate::base::clock::Timestamp;
use crate::store::{Holder, Payer, Store, StoreError};

/// Takes the lock that marks `holder` as alive. The kernel drops it however the process ends.
pub(super) fn claim(folder: &Path, holder: Holder) -> io::Result<File> {
    // The file is locked before it gets its name, so that recovery never finds it unlocked.
    let file = tempfile::NamedTempFile::new_in(folder)?;
    file.as_file().lock()?;
    Ok(file.persist(lock_path(folder, holder))?)
}

/// Recovers every holder whose process is gone. Any process may run it at any time.
pub fn recover(store_dir: &Path, store: &dyn Store, now: Timestamp) -> Result<(), StoreError> {
    let folder = folder_in(store_dir);
    let mut holders: BTreeSet<Holder> = store.local_holders()?.into_iter().collect();
    holders.extend(file_names(&folder)?.iter().filter_map(|name| holder_of(name)));
    for holder in holders {
        // A holder without a lock file is dead too: a restored backup has none.
        let lock = match File::open(lock_path(&folder, holder)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        match lock.as_ref().map_or(Ok(()), File::try_lock) {
            Ok(()) => recover_holder(&folder, store, holder, now)?,
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    Ok(())
}

fn recover_holder(
    folder: &Path,
    store: &dyn Store,
    holder: Holder,
    now: Timestamp,
) -> Result<(), StoreError> {
    for name in segment_names(folder)?.into_iter().filter(|name| holder_of(name) == Some(holder)) {
        let segment = Segment::open(folder, name)?;
        let mut folded = store.folded(&segment.name)?.unwrap_or(FIRST_RECORD);
        loop {
            match segment.fold(store, Payer::Recovering(holder), folded, segment.size()?)? {
                further if further > folded => folded = further,
                _ => break,
            }
        }
        store.sync()?;
        if segment.is_damaged_at(folded)? {
            segment.set_aside(folded)?;
        } else {
            segment.delete()?;
        }
    }
    store.release(holder, now)?;
    Ok(remove_if_present(&lock_path(folder, holder))?)
}

/// Waits until running processes have folded what their journals hold now.
pub fn await_folded(store_dir: &Path, store: &dyn Store) -> Result<(), StoreError> {
    const POLL: Duration = Duration::from_millis(20);
    const POLLS_MAX: usize = 500;

    let folder = folder_in(store_dir);
    let size = |name: &str| fs::metadata(folder.join(name)).map_or(0, |file| file.len());
    let targets: Vec<_> =
        segment_names(&folder)?.into_iter().map(|name| (size(&name), name)).collect();
    let mut polls = 0;
    for (target, name) in targets {
        while store.folded(&name)?.unwrap_or(FIRST_RECORD) < target.min(size(&name)) {
            polls += 1;
            if polls > POLLS_MAX {
                return Err(
                    io::Error::other(format!("{name} is not being folded into the store")).into()
                );
            }
            std::thread::sleep(POLL);
        }
    }
    Ok(())
}

/// The journals that recovery set aside because a bad record had good ones after it.
pub fn damaged_journals(store_dir: &Path) -> io::Result<Vec<PathBuf>> {
    let folder = folder_in(store_dir);
    Ok(file_names(&folder)?
        .iter()
        .filter(|name| name.ends_with(".damaged"))
        .map(|name| folder.join(name))
        .collect())
}

fn lock_path(folder: &Path, holder: Holder) -> PathBuf {
    folder.join(format!("{holder}.lock"))
}

fn holder_of(file_name: &str) -> Option<Holder> {
    let live = file_name.ends_with(".lock") || file_name.ends_with(".journal");
    file_name.split('.').next().filter(|_| live)?.parse().ok()
}

fn segment_names(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = file_names(folder)?;
    names.retain(|name| name.ends_with(".journal"));
    Ok(names)
}

fn file_names(folder: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => {
            entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        }
    }
}

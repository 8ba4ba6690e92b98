//! The local, append-only record of charges that the store has not absorbed yet.
//!
//! A process owns the files `<holder>.<n>.journal` for as long as it holds the lock on
//! `<holder>.lock`. The store keeps how far each file has been folded, so folding is idempotent.

mod recovery;
mod segment;
mod syncer;
mod writer;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use recovery::{await_folded, damaged_journals, recover};
use segment::{FIRST_RECORD, Segment};
use syncer::Syncer;
pub use writer::{Commit, JournalWriter};

use crate::base::test_hooks;
use crate::config::SyncPolicy;
use crate::store::{Holder, Payer, Store, StoreError};

/// A folded segment is deleted at this size, which bounds the journal on disk.
const SEGMENT_BYTES: u64 = 8 * 1024 * 1024;

/// The bookkeeper's end of the journal.
pub struct Journal {
    folder: PathBuf,
    holder: Holder,
    writers: Arc<[Arc<JournalWriter>]>,
    /// How far each writer's current segment has been folded.
    folded: Vec<u64>,
    /// The oldest first.
    retired: Vec<Retired>,
    segments_made: u64,
    _syncer: Syncer,
    _lock: File,
}

/// A segment that takes no more records.
struct Retired {
    segment: Arc<Segment>,
    folded: u64,
    end: u64,
}

impl Journal {
    pub fn create(
        store_dir: &Path,
        holder: Holder,
        writers: usize,
        policy: SyncPolicy,
    ) -> io::Result<Self> {
        let folder = folder_in(store_dir);
        crate::base::files::create_folder(&folder)?;
        let lock = recovery::claim(&folder, holder)?;
        let (wake, woken) = std::sync::mpsc::sync_channel(1);
        let writer = |number: u64| {
            let segment = Segment::create(&folder, segment_name(holder, number))?;
            Ok(JournalWriter::new(segment, (policy == SyncPolicy::Always).then(|| wake.clone()))
                .into())
        };
        let segments_made = writers as u64;
        let folded = vec![FIRST_RECORD; writers];
        let writers: Arc<[Arc<JournalWriter>]> =
            (0..segments_made).map(writer).collect::<io::Result<_>>()?;
        let syncer = Syncer::start(writers.clone(), wake, woken)?;
        let retired = Vec::new();
        Ok(Self {
            folder,
            holder,
            writers,
            folded,
            retired,
            segments_made,
            _syncer: syncer,
            _lock: lock,
        })
    }

    pub fn writers(&self) -> Arc<[Arc<JournalWriter>]> {
        self.writers.clone()
    }

    /// Bytes that wait to be folded.
    pub fn backlog(&self) -> u64 {
        let current =
            self.writers.iter().zip(&self.folded).map(|(writer, at)| writer.committed().1 - at);
        current.chain(self.retired.iter().map(|it| it.end - it.folded)).sum()
    }

    /// Folds all that was appended when the call began, calling `between` after each batch.
    pub fn fold(
        &mut self,
        store: &dyn Store,
        payer: Payer,
        mut between: impl FnMut(),
    ) -> Result<(), StoreError> {
        // It stops short of `end` only at a damaged record.
        let mut fold_up_to = |segment: &Segment, folded: &mut u64, end: u64| {
            while *folded < end {
                match segment.fold(store, payer, *folded, end)? {
                    further if further > *folded => *folded = further,
                    _ => break,
                }
                between();
            }
            Ok::<_, StoreError>(())
        };
        for retired in &mut self.retired {
            fold_up_to(&retired.segment, &mut retired.folded, retired.end)?;
        }
        self.remove_retired(store)?;
        for (writer, folded) in self.writers.iter().zip(&mut self.folded) {
            writer.sync_if_awaited()?;
            let (segment, end) = writer.committed();
            fold_up_to(&segment, folded, end)?;
            if *folded < end {
                writer.mark_broken();
            }
        }
        Ok(())
    }

    /// Goes back to where the store says that each segment is folded. Returns the bytes to fold again.
    pub fn rewind(&mut self, store: &dyn Store) -> Result<u64, StoreError> {
        let current = self.writers.iter().map(|writer| writer.committed().0).zip(&mut self.folded);
        let retired = self.retired.iter_mut().map(|it| (it.segment.clone(), &mut it.folded));
        let mut lost = 0;
        for (segment, folded) in current.chain(retired) {
            let in_store = store.folded(&segment.name)?.unwrap_or(FIRST_RECORD).min(*folded);
            lost += std::mem::replace(folded, in_store) - in_store;
        }
        Ok(lost)
    }

    /// Every retired segment must have been folded as far as it can be.
    fn remove_retired(&mut self, store: &dyn Store) -> Result<(), StoreError> {
        while let Some(position) = self.retired.iter().position(|it| it.folded < it.end) {
            let damaged = &self.retired[position];
            damaged.segment.set_aside(damaged.folded)?;
            self.retired.remove(position);
        }
        // A shared store can lose its last commits in a failover, so the latest segments stay a while.
        let kept = if store.lease().is_some() { self.writers.len() } else { 0 };
        while self.retired.len() > kept {
            // The file is the only durable copy until the store has synced.
            store.sync()?;
            self.retired[0].segment.delete()?;
            self.retired.remove(0);
        }
        Ok(())
    }

    /// Gives a fresh segment to each writer that is full or broken.
    pub fn rotate(&mut self) -> io::Result<()> {
        for (writer, folded) in self.writers.iter().zip(&mut self.folded) {
            let (segment, length) = writer.committed();
            let was_broken = writer.is_broken();
            if was_broken || length >= test_hooks::segment_bytes().unwrap_or(SEGMENT_BYTES) {
                self.segments_made += 1;
                let name = segment_name(self.holder, self.segments_made);
                let end = writer.rotate(Segment::create(&self.folder, name)?);
                let folded = std::mem::replace(folded, FIRST_RECORD);
                self.retired.push(Retired { segment, folded, end });
                if was_broken {
                    tracing::error!("replaced a journal file that could not be written or read");
                }
            }
        }
        Ok(())
    }
}

fn folder_in(store_dir: &Path) -> PathBuf {
    store_dir.join("journal")
}

fn segment_name(holder: Holder, number: u64) -> String {
    format!("{holder}.{number}.journal")
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

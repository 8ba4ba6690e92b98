//! The local, append-only record of charges that the store has not absorbed yet.
//!
//! A process owns the files `<holder>.<n>.journal` for as long as it holds the lock on
//! `<holder>.lock`. The store keeps how far each file has been folded, so folding is idempotent.

mod format;
mod lane;
mod recovery;
mod segment;
mod syncer;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use lane::{Commit, Lane};
pub use recovery::{await_folded, damaged_journals, recover};
use segment::{FIRST_RECORD, Segment};
use serde::Deserialize;
use syncer::Syncer;

use crate::store::{Holder, Payer, Store, StoreError};
use crate::test_hooks;

/// A folded segment is deleted at this size, which bounds the journal on disk.
const SEGMENT_BYTES: u64 = 8 * 1024 * 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncPolicy {
    /// A power cut loses at most the last 50 ms of charges.
    #[default]
    Interval,
    /// A response completes only after its charge is on disk.
    Always,
}

/// The bookkeeper's end of the journal.
pub struct Journal {
    folder: PathBuf,
    holder: Holder,
    lanes: Arc<[Arc<Lane>]>,
    /// How far each lane's current segment has been folded.
    folded: Vec<u64>,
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
        lanes: usize,
        policy: SyncPolicy,
    ) -> io::Result<Self> {
        let folder = folder_in(store_dir);
        crate::files::create_folder(&folder)?;
        let lock = recovery::claim(&folder, holder)?;
        let (wake, woken) = std::sync::mpsc::sync_channel(1);
        let lane = |number: u64| {
            let segment = Segment::create(&folder, segment_name(holder, number))?;
            Ok(Lane::new(segment, (policy == SyncPolicy::Always).then(|| wake.clone())).into())
        };
        let segments_made = lanes as u64;
        let folded = vec![FIRST_RECORD; lanes];
        let lanes: Arc<[Arc<Lane>]> = (0..segments_made).map(lane).collect::<io::Result<_>>()?;
        let syncer = Syncer::start(lanes.clone(), wake, woken)?;
        let retired = Vec::new();
        Ok(Self {
            folder,
            holder,
            lanes,
            folded,
            retired,
            segments_made,
            _syncer: syncer,
            _lock: lock,
        })
    }

    pub fn lanes(&self) -> Arc<[Arc<Lane>]> {
        self.lanes.clone()
    }

    /// Bytes that wait to be folded.
    pub fn backlog(&self) -> u64 {
        let current = self.lanes.iter().zip(&self.folded).map(|(lane, at)| lane.committed().1 - at);
        current.chain(self.retired.iter().map(|it| it.end - it.folded)).sum()
    }

    /// Folds all that was appended when the call began, calling `between` after each batch.
    pub fn fold(&mut self, store: &dyn Store, mut between: impl FnMut()) -> Result<(), StoreError> {
        let payer = Payer::Running(self.holder);
        let mut fold_up_to = |segment: &Segment, folded: &mut u64, end: u64| {
            while *folded < end {
                let from = *folded;
                *folded = segment.fold(store, payer, from, end)?;
                if *folded == from {
                    let name = &segment.name;
                    return Err(
                        io::Error::other(format!("{name} is damaged at byte {from}")).into()
                    );
                }
                between();
            }
            Ok::<_, StoreError>(())
        };
        while let Some(retired) = self.retired.last_mut() {
            fold_up_to(&retired.segment, &mut retired.folded, retired.end)?;
            // The file is the only durable copy until the store has synced.
            store.sync()?;
            retired.segment.delete()?;
            self.retired.pop();
        }
        self.lanes.iter().zip(&mut self.folded).try_for_each(|(lane, folded)| {
            lane.sync_if_awaited()?;
            let (segment, end) = lane.committed();
            fold_up_to(&segment, folded, end)
        })
    }

    /// Gives a fresh segment to each lane that is full or broken.
    pub fn rotate(&mut self) -> io::Result<()> {
        for (lane, folded) in self.lanes.iter().zip(&mut self.folded) {
            let (segment, length) = lane.committed();
            let was_broken = lane.is_broken();
            if was_broken || length >= test_hooks::segment_bytes().unwrap_or(SEGMENT_BYTES) {
                self.segments_made += 1;
                let name = segment_name(self.holder, self.segments_made);
                let end = lane.rotate(Segment::create(&self.folder, name)?);
                let folded = std::mem::replace(folded, FIRST_RECORD);
                self.retired.push(Retired { segment, folded, end });
                if was_broken {
                    tracing::error!("replaced a journal file that could not be written");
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

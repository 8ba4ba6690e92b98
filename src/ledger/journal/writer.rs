//! One worker thread's end of the journal. Workers share no writer, so they never wait on each other.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::segment::{FIRST_RECORD, Segment};
use crate::base::clock::Timestamp;
use crate::domain::{Charge, record};
use crate::ledger::LedgerError;
use crate::ledger::portion::Portion;

/// A batch of this size is written without waiting for more.
const BATCH_BYTES_MAX: usize = 64 * 1024;

pub struct JournalWriter {
    state: Mutex<State>,
    /// A write or sync has failed. Only a new segment clears this, so no record follows a torn one.
    broken: AtomicBool,
    /// Held across a sync, so that a segment is never swapped while one is under way.
    syncing: Mutex<()>,
    /// Set when every charge must be synced before its response completes.
    wake_syncer: Option<SyncSender<()>>,
}

struct State {
    segment: Arc<Segment>,
    written: u64,
    synced: u64,
    batch: Batch,
    last_charge_at: Timestamp,
    waiting: Vec<oneshot::Sender<()>>,
}

/// The charges that will share the next `write`.
#[derive(Default)]
struct Batch {
    records: Vec<u8>,
    /// Spent if the write succeeds, and void if it fails.
    portions: Vec<Portion>,
    written: Arc<OnceLock<bool>>,
}

/// Completes when a charge is as safe as `store.sync` asks, and fails if it never will be. The
/// first poll writes it, with every charge that the worker has appended by then.
pub struct Commit {
    writer: Arc<JournalWriter>,
    written: Arc<OnceLock<bool>>,
    synced: Option<oneshot::Receiver<()>>,
}

impl JournalWriter {
    pub(super) fn new(segment: Segment, wake_syncer: Option<SyncSender<()>>) -> Self {
        let state = Mutex::new(State::new(segment));
        Self { state, broken: AtomicBool::new(false), syncing: Mutex::new(()), wake_syncer }
    }

    /// Adds charges to the batch. The first of each millisecond is written at once, so that a
    /// gateway with time to spare learns of a failure while it can still answer 503.
    pub(in crate::ledger) fn append(
        self: &Arc<Self>,
        charges: &[Charge<'_>],
        portions: impl IntoIterator<Item = Portion>,
    ) -> Result<Commit, LedgerError> {
        let state = &mut *self.state.lock();
        let (batch, at) = (&mut state.batch, charges.first().map(|it| it.purchase.at));
        let start = batch.records.len();
        if self.is_broken()
            || charges.iter().any(|charge| record::encode(charge, &mut batch.records).is_err())
        {
            batch.records.truncate(start);
            return Err(LedgerError::Unavailable);
        }
        batch.portions.extend(portions);
        let written = batch.written.clone();
        let is_first = at.is_none_or(|at| std::mem::replace(&mut state.last_charge_at, at) != at);
        if is_first || batch.records.len() >= BATCH_BYTES_MAX {
            self.write(state)?;
        }
        let synced = self.wake_syncer.is_some().then(|| {
            let (sender, synced) = oneshot::channel();
            state.waiting.push(sender);
            synced
        });
        Ok(Commit { writer: self.clone(), written, synced })
    }

    /// One `write` into the page cache, which outlives the process.
    fn write(&self, state: &mut State) -> Result<(), LedgerError> {
        let State { segment, batch, .. } = state;
        if batch.records.is_empty() {
            return Ok(());
        }
        let succeeded = !self.is_broken() && segment.append(&batch.records).is_ok();
        if succeeded {
            state.written += batch.records.len() as u64;
            batch.portions.drain(..).for_each(Portion::spend);
        } else {
            self.broken.store(true, Ordering::Relaxed);
            // Whole records may have got through, and a replay would charge for them.
            let _ = segment.truncate(state.written);
            batch.portions.clear();
        }
        batch.records.clear();
        let _ = std::mem::take(&mut batch.written).set(succeeded);
        if let Some(wake_syncer) = &self.wake_syncer {
            // A full channel means that the syncer is about to run anyway.
            let _ = wake_syncer.try_send(());
        }
        succeeded.then_some(()).ok_or(LedgerError::Unavailable)
    }

    /// Writes the batch, and returns the locked state. If the write fails, the batch's commits
    /// report it.
    fn written_out(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let _ = self.write(&mut state);
        state
    }

    pub fn is_broken(&self) -> bool {
        self.broken.load(Ordering::Relaxed)
    }

    /// Takes no more charges until it has a new segment.
    pub(super) fn mark_broken(&self) {
        self.broken.store(true, Ordering::Relaxed);
    }

    /// The current segment, and how much of it may be folded.
    pub(super) fn committed(&self) -> (Arc<Segment>, u64) {
        let state = self.written_out();
        (
            state.segment.clone(),
            if self.wake_syncer.is_some() { state.synced } else { state.written },
        )
    }

    /// Where calls wait for the sync, only what has been synced may be folded.
    pub(super) fn sync_if_awaited(&self) -> io::Result<()> {
        self.wake_syncer.as_ref().map_or(Ok(()), |_| self.sync())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        let _syncing = self.syncing.lock();
        let mut state = self.written_out();
        if state.synced == state.written {
            return Ok(());
        }
        let (segment, written) = (state.segment.clone(), state.written);
        let waiting = std::mem::take(&mut state.waiting);
        drop(state);
        let result = segment.sync();
        let mut state = self.state.lock();
        if result.is_err() {
            self.broken.store(true, Ordering::Relaxed);
        }
        state.conclude(written, waiting, result)
    }

    /// Moves to `next`, and returns how much of the previous segment is to be folded.
    pub(super) fn rotate(&self, next: Segment) -> u64 {
        let _syncing = self.syncing.lock();
        let mut state = self.written_out();
        let mut previous = std::mem::replace(&mut *state, State::new(next));
        self.broken.store(false, Ordering::Relaxed);
        drop(state);
        let (waiting, result) = (std::mem::take(&mut previous.waiting), previous.segment.sync());
        if let Err(error) = previous.conclude(previous.written, waiting, result) {
            tracing::error!(%error, "cannot sync the journal");
        }
        previous.written
    }
}

impl State {
    fn new(segment: Segment) -> Self {
        let (written, synced) = (FIRST_RECORD, FIRST_RECORD);
        Self {
            segment: Arc::new(segment),
            written,
            synced,
            batch: Batch::default(),
            last_charge_at: Timestamp::default(),
            waiting: Vec::new(),
        }
    }

    /// Tells the calls that waited for a sync of `written` bytes how it went.
    fn conclude(
        &mut self,
        written: u64,
        waiting: Vec<oneshot::Sender<()>>,
        result: io::Result<()>,
    ) -> io::Result<()> {
        if result.is_ok() {
            self.synced = written;
            waiting.into_iter().for_each(|sender| sender.send(()).unwrap_or(()));
        } else if !waiting.is_empty() {
            // Their responses will now be cut, so their charges must not stand.
            self.waiting.clear();
            self.written = self.synced;
            self.segment.truncate(self.synced)?;
        }
        result
    }
}

impl Future for Commit {
    type Output = Result<(), LedgerError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if self.written.get().is_none() {
            drop(self.writer.written_out());
        }
        match (self.written.get() == Some(&true), &mut self.synced) {
            (false, _) => Poll::Ready(Err(LedgerError::Unavailable)),
            (true, None) => Poll::Ready(Ok(())),
            (true, Some(synced)) => {
                synced.poll_unpin(context).map_err(|_| LedgerError::Unavailable)
            }
        }
    }
}

//! One worker thread's end of the journal. Workers share no lane, so they never wait on each other.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::format;
use super::segment::{FIRST_RECORD, Segment};
use crate::ledger::{Charge, LedgerError};

/// Completes when a charge is on disk, and fails if it never will be.
pub type Durable = oneshot::Receiver<()>;

pub struct Lane {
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
    buffer: Vec<u8>,
    waiting: Vec<oneshot::Sender<()>>,
}

impl Lane {
    pub(super) fn new(segment: Segment, wake_syncer: Option<SyncSender<()>>) -> Self {
        let state = Mutex::new(State::new(segment));
        Self { state, broken: AtomicBool::new(false), syncing: Mutex::new(()), wake_syncer }
    }

    /// One `write` into the page cache, which outlives the process.
    pub(in crate::ledger) fn append(
        &self,
        charges: &[Charge<'_>],
    ) -> Result<Option<Durable>, LedgerError> {
        let state = &mut *self.state.lock();
        state.buffer.clear();
        if self.is_broken()
            || charges.iter().any(|charge| format::encode(charge, &mut state.buffer).is_err())
        {
            return Err(LedgerError::Unavailable);
        }
        if state.segment.append(&state.buffer).is_err() {
            self.broken.store(true, Ordering::Relaxed);
            return Err(LedgerError::Unavailable);
        }
        state.written += state.buffer.len() as u64;
        Ok(self.wake_syncer.as_ref().map(|wake_syncer| {
            let (sender, durable) = oneshot::channel();
            state.waiting.push(sender);
            // A full channel means that the syncer is about to run anyway.
            let _ = wake_syncer.try_send(());
            durable
        }))
    }

    pub fn is_broken(&self) -> bool {
        self.broken.load(Ordering::Relaxed)
    }

    /// The current segment, and how much of it may be folded.
    pub(super) fn committed(&self) -> (Arc<Segment>, u64) {
        let state = self.state.lock();
        (
            state.segment.clone(),
            if self.wake_syncer.is_some() { state.synced } else { state.written },
        )
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        let _syncing = self.syncing.lock();
        let mut state = self.state.lock();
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
        let mut state = self.state.lock();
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
            buffer: Vec::new(),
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

//! The thread that syncs the journal. It has no other work, so a slow store cannot delay it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::JournalWriter;

/// Half of the 50 ms that a power cut may lose; the other half is the disk's.
const SYNC_INTERVAL: Duration = Duration::from_millis(25);

/// Dropping it syncs once more and ends the thread.
pub struct Syncer {
    stop: Arc<AtomicBool>,
    wake: SyncSender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Syncer {
    pub fn start(
        writers: Arc<[Arc<JournalWriter>]>,
        wake: SyncSender<()>,
        woken: Receiver<()>,
    ) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::Builder::new().name("journal-sync".into()).spawn(move || {
            let mut last_round = false;
            while !last_round {
                let _ = woken.recv_timeout(SYNC_INTERVAL);
                last_round = stopped.load(Ordering::Acquire);
                for error in writers.iter().filter_map(|writer| writer.sync().err()) {
                    tracing::error!(%error, "cannot sync the journal");
                }
            }
        })?;
        Ok(Self { stop, wake, thread: Some(thread) })
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        let _ = self.wake.try_send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

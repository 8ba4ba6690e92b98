//! Requests to reload, upgrade or stop, from signals and from the admin API.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

use crate::api::admin::{Action, ControlRequest};

pub struct ControlChannel {
    pub sender: mpsc::Sender<ControlRequest>,
    receiver: mpsc::Receiver<ControlRequest>,
    hangup: Signal,
    user2: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl ControlChannel {
    pub fn listen() -> io::Result<Self> {
        // A file size limit must fail the write, as a full disk does, and not end the process.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        let (sender, receiver) = mpsc::channel(4);
        Ok(Self {
            sender,
            receiver,
            hangup: signal(SignalKind::hangup())?,
            user2: signal(SignalKind::user_defined2())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn next(&mut self) -> ControlRequest {
        let action = tokio::select! {
            Some(order) = self.receiver.recv() => return order,
            _ = self.hangup.recv() => Action::Reload,
            _ = self.user2.recv() => Action::Upgrade,
            _ = self.terminate.recv() => Action::Stop,
            _ = self.interrupt.recv() => Action::Stop,
        };
        ControlRequest { action, reply: None }
    }

    /// Waits for a request to stop, and refuses any other.
    pub async fn next_stop(&mut self) {
        while self.next().await.action != Action::Stop {}
    }
}

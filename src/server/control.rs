//! Orders for the process, from signals and from the admin API.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Reload,
    Upgrade,
    Stop,
}

pub struct Order {
    pub action: Action,
    /// Gets the id of the process that serves afterwards. A signal has no one to answer.
    pub reply: Option<oneshot::Sender<anyhow::Result<u32>>>,
}

pub struct Orders {
    pub sender: mpsc::Sender<Order>,
    receiver: mpsc::Receiver<Order>,
    hangup: Signal,
    user2: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Orders {
    pub fn listen() -> io::Result<Self> {
        // A file size limit must fail the write, as a full disk does, and not end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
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

    pub async fn next(&mut self) -> Order {
        let action = tokio::select! {
            Some(order) = self.receiver.recv() => return order,
            _ = self.hangup.recv() => Action::Reload,
            _ = self.user2.recv() => Action::Upgrade,
            _ = self.terminate.recv() => Action::Stop,
            _ = self.interrupt.recv() => Action::Stop,
        };
        Order { action, reply: None }
    }

    /// Waits for an order to stop, and turns the others down.
    pub async fn next_stop(&mut self) {
        while self.next().await.action != Action::Stop {}
    }
}

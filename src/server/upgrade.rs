//! Replacing the running binary without closing its sockets.
//!
//! The old process starts the new one with a Unix socket as its standard input and sends the
//! listeners over it. The new one answers `ready`, or why not. Until then the old one serves as if
//! nothing had happened, so a successor that fails costs nothing.

use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use tokio::io::AsyncReadExt;

use super::listeners::Listeners;

const SUCCESSOR_MARK: &str = "TOLLGATE_SUCCESSOR";
const READY: &str = "ready";
const START_TIMEOUT: Duration = Duration::from_mins(1);
const ANSWER_BYTES_MAX: u64 = 4096;

/// Runs this process's own command line again, and returns the successor's id once it is serving.
pub async fn start_successor(listeners: &Listeners) -> Result<u32> {
    let (ours, theirs) = UnixStream::pair()?;
    send(&ours, listeners)?;
    let mut arguments = std::env::args_os();
    // By the name it was started with, which now leads to the new binary.
    let program = arguments.next().context("the program has no name")?;
    let mut child = tokio::process::Command::new(&program)
        .args(arguments)
        .env(SUCCESSOR_MARK, "1")
        .stdin(OwnedFd::from(theirs))
        .spawn()
        .with_context(|| format!("cannot run {}", program.display()))?;

    ours.set_nonblocking(true)?;
    let (mut channel, mut answer) =
        (tokio::net::UnixStream::from_std(ours)?.take(ANSWER_BYTES_MAX), String::new());
    let answered = tokio::time::timeout(START_TIMEOUT, channel.read_to_string(&mut answer)).await;
    if answer == READY {
        return child.id().context("the successor is gone");
    }
    let _ = child.kill().await;
    match answered {
        Err(_) => bail!("the successor was not ready within {} s", START_TIMEOUT.as_secs()),
        Ok(_) if answer.is_empty() => bail!("the successor ended before it was ready"),
        Ok(_) => bail!("the successor could not start: {answer}"),
    }
}

/// The successor's end of the channel.
pub struct Predecessor(UnixStream);

impl Predecessor {
    pub fn find() -> io::Result<Option<Self>> {
        let channel = || Ok(Self(io::stdin().as_fd().try_clone_to_owned()?.into()));
        std::env::var_os(SUCCESSOR_MARK).map(|_| channel()).transpose()
    }

    pub fn listeners(&self) -> Result<Listeners> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(
            &self.0,
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::empty(),
        )?;
        if let Some(RecvAncillaryMessage::ScmRights(mut fds)) = control.drain().next()
            && let Some((public, admin)) = fds.next().zip(fds.next())
        {
            // Duplicates are close-on-exec, so they reach the next successor only by being sent.
            return Ok(Listeners {
                public: public.try_clone()?.into(),
                admin: admin.try_clone()?.into(),
            });
        }
        bail!("the previous process sent no listeners")
    }

    pub fn report(mut self, failure: Option<&anyhow::Error>) {
        let answer = failure.map_or_else(|| READY.to_owned(), |error| format!("{error:#}"));
        let _ = self.0.write_all(answer.as_bytes()).and_then(|()| self.0.shutdown(Shutdown::Write));
    }
}

fn send(channel: &UnixStream, listeners: &Listeners) -> io::Result<()> {
    let fds = [listeners.public.as_fd(), listeners.admin.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    Ok(rustix::net::sendmsg(channel, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())
        .map(drop)?)
}

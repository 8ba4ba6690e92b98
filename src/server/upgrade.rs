//! Replacing the running binary without closing its sockets.
//!
//! The old process starts the new one with a Unix socket as its standard input and sends the
//! listeners over it. The new one answers `ready`, or why not. Until then the old one serves as if
//! nothing had happened, so a successor that fails costs nothing.
//!
//! It does so through a launcher that exits at once, which makes systemd the successor's parent.
//! systemd sees only its own children end, and would not restart one that crashed during the drain.

use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use super::listeners::Listeners;

const LAUNCHER_MARK: &str = "TOLLGATE_LAUNCHER";
const SUCCESSOR_MARK: &str = "TOLLGATE_SUCCESSOR";
const READY: &str = "ready";
const START_TIMEOUT: Duration = Duration::from_mins(1);
const ANSWER_BYTES_MAX: u64 = 4096;

/// Runs this process's own command line again, and returns the successor's id once it is serving.
pub async fn start_successor(listeners: &Listeners) -> Result<u32> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let mut launcher = tokio::process::Command::new("/proc/self/exe")
        .args(std::env::args_os())
        .env(LAUNCHER_MARK, "1")
        .stdin(OwnedFd::from(theirs))
        .spawn()
        .context("cannot run the launcher")?;
    ensure!(launcher.wait().await?.success(), "the launcher failed");

    let mut channel =
        BufReader::new(tokio::net::UnixStream::from_std(ours.try_clone()?)?.take(ANSWER_BYTES_MAX));
    let (mut launched, mut answer) = (String::new(), String::new());
    channel.read_line(&mut launched).await?;
    let Ok(successor) = launched.trim().parse::<u32>() else { bail!("{}", launched.trim()) };
    // This fails if the successor has ended already, which its answer will show.
    let _ = send(&ours, listeners);
    match tokio::time::timeout(START_TIMEOUT, channel.read_to_string(&mut answer)).await {
        Err(_) => {
            // The successor still holds the channel open, so its process id has not been reused.
            Pid::from_raw(successor as i32).map(|pid| kill_process(pid, Signal::KILL));
            bail!("the successor was not ready within {} s", START_TIMEOUT.as_secs())
        }
        Ok(_) if answer == READY => Ok(successor),
        Ok(_) if answer.is_empty() => bail!("the successor ended before it was ready"),
        Ok(_) => bail!("the successor could not start: {answer}"),
    }
}

pub fn is_launcher() -> bool {
    std::env::var_os(LAUNCHER_MARK).is_some()
}

/// Runs this process's arguments, and answers with a line: the successor's id, or why there is none.
pub fn launch() -> Result<()> {
    let mut arguments = std::env::args_os().skip(1);
    // By the name that the predecessor was started with, which now leads to the new binary.
    let program = arguments.next().context("the program has no name")?;
    let mut successor = Command::new(&program);
    successor.args(arguments).env_remove(LAUNCHER_MARK).env(SUCCESSOR_MARK, "1");
    let line = match successor.spawn() {
        Ok(child) => child.id().to_string(),
        Err(error) => format!("cannot run {}: {error}", program.display()),
    };
    Ok(writeln!(channel_to_predecessor()?, "{line}")?)
}

fn channel_to_predecessor() -> io::Result<UnixStream> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// The successor's end of the channel.
pub struct Predecessor(UnixStream);

impl Predecessor {
    pub fn find() -> io::Result<Option<Self>> {
        std::env::var_os(SUCCESSOR_MARK).map(|_| channel_to_predecessor().map(Self)).transpose()
    }

    pub fn listeners(&self) -> Result<Listeners> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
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
                portal: fds.next().map(|it| it.try_clone()).transpose()?.map(Into::into),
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
    let Listeners { public, admin, portal } = listeners;
    let fds: Vec<_> = [public, admin].into_iter().chain(portal).map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    Ok(rustix::net::sendmsg(channel, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())
        .map(drop)?)
}

//! Closing a connection without destroying what was sent on it.
//!
//! Input that reaches a closed socket draws a reset, which throws away the output still queued: the
//! end of a paid response, or a refusal that the caller has not read because it is still uploading.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::base::sys::tcp;

/// With nothing queued, this much silence means that the caller has no more to say.
const QUIET: Duration = Duration::from_millis(200);
/// With nothing queued, input is discarded for no longer than this.
const DISCARD_TIME_MAX: Duration = Duration::from_secs(5);

/// Queued output gets as long as it needs, unless it stands still for `stall_max`.
pub async fn linger(mut stream: TcpStream, stall_max: Duration) -> std::io::Result<()> {
    stream.shutdown().await?;
    let (mut queued, mut progressed, mut scrap) = (usize::MAX, Instant::now(), vec![0; 16 * 1024]);
    loop {
        let received =
            tokio::time::timeout(QUIET, stream.read(&mut scrap)).await.ok().transpose()?;
        let left = tcp::unacknowledged(stream.as_fd());
        if left < std::mem::replace(&mut queued, left) {
            progressed = Instant::now();
        }
        let timeout = if left > 0 { stall_max } else { DISCARD_TIME_MAX };
        if received == Some(0)
            || (received.is_none() && left == 0)
            || progressed.elapsed() > timeout
        {
            return Ok(());
        }
    }
}

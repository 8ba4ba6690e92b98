//! The listening sockets, bound before anything else so that a busy port ends start-up at once.

use std::net::{SocketAddr, TcpListener};

use anyhow::{Context, Result};

use crate::config::Config;

const BACKLOG: i32 = 65_535;

pub struct Listeners {
    pub public: TcpListener,
    pub admin: TcpListener,
    pub portal: Option<TcpListener>,
}

impl Listeners {
    /// Keeps each `inherited` socket that still has the configured address.
    pub fn open(config: &Config, inherited: Option<Self>) -> Result<Self> {
        let (public, admin, portal) =
            inherited.map(|it| (Some(it.public), Some(it.admin), it.portal)).unwrap_or_default();
        Ok(Self {
            public: open("listen", config.listen.0, public)?,
            admin: open("admin.listen", config.admin.listen.0, admin)?,
            portal: config
                .portal
                .as_ref()
                .map(|it| open("portal.listen", it.listen.0, portal))
                .transpose()?,
        })
    }
}

fn open(setting: &str, wanted: SocketAddr, inherited: Option<TcpListener>) -> Result<TcpListener> {
    let fits =
        |bound: SocketAddr| bound == wanted || (wanted.port() == 0 && bound.ip() == wanted.ip());
    if let Some(listener) = inherited.filter(|listener| listener.local_addr().is_ok_and(fits)) {
        return Ok(listener);
    }
    let listener = TcpListener::bind(wanted)
        .with_context(|| format!("cannot listen on {wanted} (`{setting}`)"))?;
    rustix::net::listen(&listener, BACKLOG)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

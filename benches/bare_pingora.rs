//! The least that a Pingora proxy can do: the baseline of `make bench`.
//!
//! It checks nothing. Like Tollgate, it has mimalloc and does not steal work.

use std::net::SocketAddr;

use anyhow::{Context, bail};
use async_trait::async_trait;
use pingora::modules::http::HttpModules;
use pingora::proxy::{ProxyHttp, Session, http_proxy_service};
use pingora::server::Server;
use pingora::server::configuration::ServerConf;
use pingora::upstreams::peer::HttpPeer;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct BareProxy {
    origin: SocketAddr,
}

#[async_trait]
impl ProxyHttp for BareProxy {
    type CTX = ();

    fn new_ctx(&self) {}

    /// The default installs a compression module, which costs time even when it is off.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn upstream_peer(&self, _: &mut Session, _: &mut ()) -> pingora::Result<Box<HttpPeer>> {
        Ok(Box::new(HttpPeer::new(self.origin, false, String::new())))
    }
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, origin] = arguments.as_slice() else {
        bail!("usage: bare_pingora LISTEN_ADDRESS ORIGIN_ADDRESS");
    };
    let origin = origin.parse().context("the origin must be an IP address and a port")?;

    let conf = ServerConf { threads: 1, work_stealing: false, ..ServerConf::default() };
    let mut server = Server::new_with_opt_and_conf(None, conf);
    server.bootstrap();
    let mut proxy = http_proxy_service(&server.configuration, BareProxy { origin });
    proxy.add_tcp(listen);
    server.add_service(proxy);
    server.run_forever()
}

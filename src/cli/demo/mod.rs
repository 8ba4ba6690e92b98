//! `tollgate demo`: a real gateway in a temporary folder, with something to sell and someone to buy.

mod checkout;
mod traffic;
mod upstream;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use anyhow::{Context, Result};
use serde_json::json;

use super::client::reachable;
use super::{AdminClient, print};
use crate::base::ids::random_hex;
use crate::server::Server;

#[derive(clap::Args)]
pub struct Options {
    /// Where to take calls [default: 127.0.0.1:3000, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Where to serve the admin API [default: 127.0.0.1:3001, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<SocketAddr>,
    /// Where to serve the customers' portal
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    portal_listen: SocketAddr,
    /// Have sample customers call for an hour, so that the console's charts move
    #[arg(long)]
    traffic: bool,
}

pub async fn run(options: Options) -> Result<()> {
    let folder = tempfile::Builder::new()
        .prefix("tollgate-demo-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let (config, token) = (folder.path().join("tollgate.toml"), random_hex::<16>());
    let text = include_str!("tollgate.toml")
        .replace("{listen}", &options.listen.unwrap_or_else(|| preferably(3000)).to_string())
        .replace("{admin}", &options.admin_listen.unwrap_or_else(|| preferably(3001)).to_string())
        .replace("{portal}", &options.portal_listen.to_string())
        .replace("{token}", &token)
        .replace("{webhook_secret}", &random_hex::<16>())
        .replace("{checkout}", &checkout::start().await?.to_string())
        .replace("{weather}", &upstream::start_weather().await?.to_string())
        .replace("{broken}", &upstream::start_broken().await?.to_string());
    let configure = |portal: SocketAddr, calls: SocketAddr| {
        let text = text.replace("{portal_url}", &format!("http://{}", reachable(portal)));
        std::fs::write(&config, text.replace("{api_url}", &format!("http://{}", reachable(calls))))
    };

    // The portal must know its own address, and the ports are known only once they are bound.
    configure(options.portal_listen, (Ipv4Addr::LOCALHOST, 0).into())?;
    let mut server = Server::start(&config)?;
    server.upgradable = false;
    configure(server.portal_address.context("the demo has no portal")?, server.address)?;
    server.reload().await?;
    let (calls, admin) =
        (format!("http://{}/v1/call", server.address), format!("http://{}", server.admin_address));
    let client = AdminClient::new(&admin, token.clone())?;
    let calls_url = calls.clone();
    let customers = move || {
        for (account, credit, pause_ms) in
            traffic::CUSTOMERS.into_iter().filter(|_| options.traffic)
        {
            traffic::start(calls_url.clone(), customer(&client, account, Some(credit))?, pause_ms);
        }
        anyhow::Ok((
            customer(&client, "acme", Some("5.00"))?,
            customer(&client, "penniless", None)?,
            client.post("/admin/accounts/acme/portal-link", &[], &json!({}))?,
        ))
    };
    let (key, penniless_key, link) = tokio::task::spawn_blocking(customers).await??;
    print(format_args!(
        "Tollgate is selling a sample weather API. The account `acme` has 5.00. Try these in another terminal.

A paid call, which costs 0.10:
  curl -i -H 'X-Api-Key: {key}' '{calls}/weather-api/forecast?city=Lisbon'

The balance:
  curl -H 'Authorization: Bearer {token}' {admin}/admin/accounts/acme

A 402, from an account with no money:
  curl -i -H 'X-Api-Key: {penniless_key}' {calls}/weather-api/forecast

A 502, from a broken upstream, which costs nothing:
  curl -i -H 'X-Api-Key: {key}' {calls}/broken-api

A 504, from a slow upstream, which costs nothing:
  curl -i -H 'X-Api-Key: {key}' {calls}/slow-api

A paid MCP tool, which costs 0.40:
  curl -H 'X-Api-Key: {key}' --json '{{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"tools/call\",\"params\":{{\"name\":\"high_tide\"}}}}' {calls}/tides

The ledger, from the command line:
  TOLLGATE_ADMIN_TOKEN={token} {program} account ledger acme --url {admin}

The console, where you sign in with {token}{hint}:
  {admin}/console

The customers' portal, as `acme`, with a pretend checkout. The link works once, within 15 minutes:
  {link}

Another link:
  TOLLGATE_ADMIN_TOKEN={token} {program} account portal-link acme --url {admin}

Ctrl-C stops the demo and deletes its data.",
        hint = if options.traffic { "" } else { " (--traffic makes its charts move)" },
        link = link["url"].as_str().unwrap_or_default(),
        program = std::env::current_exe().map_or("tollgate".into(), |path| path.display().to_string()),
    ))?;
    server.run().await
}

fn preferably(port: u16) -> SocketAddr {
    let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if is_free { port } else { 0 }).into()
}

/// Opens an account and returns its key.
fn customer(admin: &AdminClient, account: &str, credit: Option<&str>) -> Result<String> {
    admin.post("/admin/accounts", &[], &json!({ "id": account }))?;
    if let Some(amount) = credit {
        admin.post(
            &format!("/admin/accounts/{account}/credits"),
            &[],
            &json!({ "amount": amount }),
        )?;
    }
    let issued = admin.post("/admin/keys", &[], &json!({ "account": account, "apis": ["*"] }))?;
    issued["key"].as_str().map(str::to_owned).context("the admin API issued no key")
}

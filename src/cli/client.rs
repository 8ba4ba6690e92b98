//! Finding the admin API and calling it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use http::{Method, Request};
use serde_json::Value;
use url::Url;

use crate::config::{AdminConfig, ConfigFile};

pub const SYSTEM_CONFIG: &str = "/etc/tollgate/tollgate.toml";
const DEFAULT_URL: &str = "http://127.0.0.1:3001";
const TOKEN_VARIABLE: &str = "TOLLGATE_ADMIN_TOKEN";
/// Longer than an upgrade may take.
const TIMEOUT: Duration = Duration::from_secs(90);

/// The dry run of an import repeats every row.
const ANSWER_BYTES_MAX: u64 = 256 * 1024 * 1024;

#[derive(Args)]
pub struct Remote {
    /// Take the admin address and token from this configuration file
    #[arg(long, short, global = true, value_name = "FILE", env = "TOLLGATE_CONFIG")]
    config: Option<PathBuf>,
    /// The admin API's address; the token then comes from TOLLGATE_ADMIN_TOKEN unless there is a --config
    #[arg(long, global = true, env = "TOLLGATE_ADMIN_URL")]
    url: Option<String>,
    /// Print JSON in place of a table
    #[arg(long, global = true)]
    pub json: bool,
}

impl Remote {
    pub fn connect(&self) -> Result<AdminClient> {
        let token = std::env::var(TOKEN_VARIABLE).ok();
        let installed =
            Some(Path::new(SYSTEM_CONFIG)).filter(|path| self.url.is_none() && path.exists());
        let (url, token) = match (self.config.as_deref().or(installed), token) {
            (Some(path), _) => {
                let admin: AdminConfig = ConfigFile::read(path)?.section("admin")?;
                (format!("http://{}", reachable(admin.listen.0)), admin.token.expose().to_owned())
            }
            (None, Some(token)) => (DEFAULT_URL.to_owned(), token),
            (None, None) => bail!(
                "give --config FILE, or set {TOKEN_VARIABLE} (and --url unless it is {DEFAULT_URL})"
            ),
        };
        AdminClient::new(self.url.as_ref().unwrap_or(&url), token)
    }
}

/// A listener on every address is reached on loopback.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

pub struct AdminClient {
    base: Url,
    token: String,
    agent: ureq::Agent,
}

impl AdminClient {
    pub fn new(url: &str, token: String) -> Result<Self> {
        let base = Url::parse(url).ok().filter(|base| base.scheme() == "http");
        let base = base.with_context(|| format!("the admin URL must look like {DEFAULT_URL}"))?;
        // No proxy from the environment: it would be handed the token.
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(TIMEOUT));
        Ok(Self { base, token, agent: config.build().into() })
    }

    pub fn get(&self, path: &str, query: &[(&str, Option<String>)]) -> Result<Value> {
        self.send(Method::GET, path, query, &[], Vec::new())
    }

    pub fn post(&self, path: &str, headers: &[(&str, &str)], body: &Value) -> Result<Value> {
        self.send(Method::POST, path, &[], headers, body.to_string().into())
    }

    pub fn send(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, Option<String>)],
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> Result<Value> {
        let mut url = self.base.join(path)?;
        url.query_pairs_mut()
            .extend_pairs(query.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
        let request = Request::builder()
            .method(method)
            .uri(url.as_str())
            .header("authorization", format!("Bearer {}", self.token));
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let sent = self.agent.run(request.body(body)?);
        let mut response =
            sent.with_context(|| format!("cannot reach the admin API at {}", self.base))?;
        let answer: Value =
            response
                .body_mut()
                .with_config()
                .limit(ANSWER_BYTES_MAX)
                .read_json()
                .with_context(|| format!("{} is not Tollgate's admin API", self.base))?;
        if response.status().is_success() {
            return Ok(answer);
        }
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let details = answer["details"].as_array().into_iter().flatten();
        let details: String = details
            .map(|it| format!("\n  {}: {}", text(&it["field"]), text(&it["message"])))
            .collect();
        bail!("{} ({}){details}", text(&answer["message"]), response.status().as_u16())
    }
}

//! An upstream's base URL.

use std::net::IpAddr;
use std::str::FromStr;

use http::HeaderValue;
use url::{Host, Position, Url};

#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub tls: bool,
    /// In lower case, and without the brackets of an IPv6 address.
    pub host: String,
    pub port: u16,
    /// The `Host` header.
    pub authority: HeaderValue,
    base_path: String,
}

impl Target {
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// The inverse of [`Self::join`]: what follows the base path in `path`, if that is under it.
    pub fn rest_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        let rest = path.strip_prefix(self.base_path.trim_end_matches('/'))?;
        (rest.is_empty() || rest.starts_with(['/', '?', '#'])).then_some(rest)
    }

    /// The request target for `rest`, which is empty or starts with `/`. Neither part is re-encoded.
    pub fn join(&self, rest: &str, query: Option<&str>) -> String {
        let base =
            if rest.is_empty() { &self.base_path } else { self.base_path.trim_end_matches('/') };
        match query {
            Some(query) => [base, rest, "?", query].concat(),
            None => [base, rest].concat(),
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let scheme = if self.tls { "https" } else { "http" };
        // Without the path, where some providers put a secret.
        write!(formatter, "{scheme}://{}", self.authority.to_str().unwrap_or_default())
    }
}

impl FromStr for Target {
    type Err = &'static str;

    /// The errors do not repeat the URL, which may hold a password.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SHAPE: &str = "expected a URL that starts with http:// or https://";
        let url = Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or(SHAPE)?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("an upstream URL holds no credentials; send them with `headers`");
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err("an upstream URL has no query string or fragment");
        }
        Ok(Self {
            tls: url.scheme() == "https",
            host: match url.host().ok_or(SHAPE)? {
                Host::Ipv6(address) => address.to_string(),
                host => host.to_string(),
            },
            port: url.port_or_known_default().ok_or(SHAPE)?,
            authority: url[Position::BeforeHost..Position::AfterPort].parse().map_err(|_| SHAPE)?,
            base_path: url.path().to_owned(),
        })
    }
}

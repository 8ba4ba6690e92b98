//! The lists `host`, `hostaddr` and `port`, paired up into servers.

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::str::FromStr;

use tokio_postgres::config::Host;

use super::parameters::Parameters;

const DEFAULT_PORT: u16 = 5432;
/// Where the libpq of Debian and Red Hat looks when no host is named.
pub const DEFAULT_SOCKET_FOLDER: &str = "/var/run/postgresql";

pub struct Server {
    pub host: Host,
    /// Used in place of a lookup of the host's name.
    pub address: Option<IpAddr>,
    pub port: u16,
}

/// There is at least one.
pub fn read(parameters: &Parameters, warnings: &mut Vec<String>) -> Result<Vec<Server>, String> {
    let (names, addresses) = (parameters.list("host"), parameters.list("hostaddr"));
    let ports = parameters.list("port");
    let count = if names.is_empty() { addresses.len().max(1) } else { names.len() };
    if ports.len() > 1 && ports.len() != count {
        warnings.push("`port` should list one port, or one for each host".into());
    }
    if !addresses.is_empty() && addresses.len() != count {
        warnings.push("`hostaddr` should list one address for each host".into());
    }

    let mut servers = Vec::new();
    for index in 0..count {
        let address = parse(addresses.get(index), "`hostaddr` is a list of IP addresses")?;
        let port = ports.get(index).or(ports.first());
        let port = parse(port, "`port` is a list of numbers up to 65535")?.unwrap_or(DEFAULT_PORT);
        let host = host(names.get(index).copied().unwrap_or_default(), address);
        servers.push(Server { host, address, port });
    }
    Ok(servers)
}

fn host(name: &[u8], address: Option<IpAddr>) -> Host {
    match (name, address) {
        // With no name, the certificate must be for the address.
        ([] | [b'/' | b'@', ..], Some(address)) => Host::Tcp(address.to_string()),
        ([], None) => Host::Unix(DEFAULT_SOCKET_FOLDER.into()),
        ([b'/', ..], None) => Host::Unix(OsStr::from_bytes(name).into()),
        // A zero byte marks a socket in Linux's abstract namespace.
        ([b'@', rest @ ..], None) => Host::Unix(OsStr::from_bytes(&[&[0], rest].concat()).into()),
        _ => Host::Tcp(String::from_utf8_lossy(name).into_owned()),
    }
}

/// `None` for an entry that is missing or empty.
fn parse<T: FromStr>(entry: Option<&&[u8]>, expected: &str) -> Result<Option<T>, String> {
    let text = String::from_utf8_lossy(entry.copied().unwrap_or_default());
    match text.trim() {
        "" => Ok(None),
        text => text.parse().map(Some).map_err(|_| expected.into()),
    }
}

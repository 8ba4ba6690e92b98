//! libpq's two ways to write parameters: a URL, and `name=value` words.

use percent_encoding::percent_decode_str;

use super::names::{is_known, is_word};

const SHAPE: &str =
    "expected postgres://user:password@host[:port]/database, with ?sslmode=require for TLS";

pub struct Pair {
    pub name: String,
    /// Bytes, because a password need not be UTF-8.
    pub value: Vec<u8>,
    /// Whether the name could be a piece of a password that was not quoted or encoded.
    pub may_be_secret: bool,
}

/// The parameters in the order in which they were written.
pub fn read(text: &str) -> Result<Vec<Pair>, &'static str> {
    let url = text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"));
    match url {
        Some(url) => read_url(url),
        None => read_words(text),
    }
    .ok_or(SHAPE)
}

fn read_url(url: &str) -> Option<Vec<Pair>> {
    let (login, rest) = split_login(url);
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = place.split_once('/').unwrap_or((place, ""));
    let (hosts, ports) = split_authority(authority)?;

    let mut pairs = Vec::new();
    for (name, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts.join(",")),
        ("port", &ports.join(",")),
        ("dbname", database),
    ] {
        pairs.push(Pair { name: name.into(), value: decode(value), may_be_secret: false });
    }
    // A password with a raw `@` in it runs on to the last one.
    let password_end = if password.is_empty() { None } else { query.rfind('@') };
    let (mut offset, mut follows_password) = (0, false);
    for parameter in query.split('&') {
        let may_be_secret = follows_password || password_end.is_some_and(|end| offset < end);
        offset += parameter.len() + 1;
        if parameter.is_empty() {
            continue;
        }
        let (name, value) = parameter.split_once('=')?;
        let name = percent_decode_str(name).decode_utf8_lossy().into_owned();
        follows_password |= name.ends_with("password");
        pairs.push(Pair { name, value: decode(value), may_be_secret });
    }
    Some(pairs)
}

/// To libpq, an `@` after the first `/` is a part of the database's name or of the query. But a
/// generated password often has a raw `/`, so that reading is taken only where it makes sense.
fn split_login(url: &str) -> (&str, &str) {
    let Some((before, after)) = url.split_once('@') else { return ("", url) };
    let Some((authority, path)) = before.split_once('/') else { return (before, after) };
    let has_ports = match split_authority(authority) {
        Some((_, ports)) => ports.iter().all(|port| port.is_empty() || port.parse::<u16>().is_ok()),
        None => false,
    };
    let is_in_place = match path.split_once('?') {
        Some((_, query)) => {
            let mut pairs = query.split('&').filter_map(|parameter| parameter.split_once('='));
            !authority.contains(':') || pairs.any(|(name, _)| is_known(name))
        }
        None => {
            let (rest_of_name, _) = after.split_once('?').unwrap_or((after, ""));
            !authority.ends_with(':') && !rest_of_name.contains(['/', ':'])
        }
    };
    if has_ports && is_in_place { ("", url) } else { (before, after) }
}

/// The hosts of `a:1,[::1],b`, and a port for each, which may be empty.
fn split_authority(authority: &str) -> Option<(Vec<&str>, Vec<&str>)> {
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for entry in authority.split(',') {
        let (host, port) = match entry.strip_prefix('[') {
            Some(bracketed) => match bracketed.split_once(']')? {
                (address, "") => (address, ""),
                (address, rest) => (address, rest.strip_prefix(':')?),
            },
            None => entry.split_once(':').unwrap_or((entry, "")),
        };
        hosts.push(host);
        ports.push(port);
    }
    Some((hosts, ports))
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

fn read_words(text: &str) -> Option<Vec<Pair>> {
    let (mut pairs, mut follows_password) = (Vec::new(), false);
    let mut rest = text.trim_start_matches(is_space);
    while !rest.is_empty() {
        let (name, after) = rest.split_once('=')?;
        let name = name.trim_end_matches(is_space);
        // Anything else, such as a URL of another scheme, may hold the password.
        if !is_word(name) {
            return None;
        }
        let (value, after) = read_value(after.trim_start_matches(is_space))?;
        pairs.push(Pair {
            name: name.into(),
            value: value.into(),
            may_be_secret: follows_password,
        });
        follows_password |= name.ends_with("password");
        rest = after.trim_start_matches(is_space);
    }
    Some(pairs)
}

/// A value, bare or in single quotes, and the text after it.
fn read_value(text: &str) -> Option<(String, &str)> {
    let quoted = text.strip_prefix('\'');
    let (mut value, mut characters) = (String::new(), quoted.unwrap_or(text).chars());
    loop {
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if quoted.is_some() => break,
            Some(c) if quoted.is_none() && is_space(c) => break,
            Some(c) => value.push(c),
            None if quoted.is_some() => return None,
            None => break,
        }
    }
    Some((value, characters.as_str()))
}

/// As C's `isspace`, which counts the vertical tab too.
fn is_space(c: char) -> bool {
    c.is_ascii_whitespace() || c == '\x0b'
}

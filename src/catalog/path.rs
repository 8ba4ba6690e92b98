//! Reading a request path in every way that an upstream might.
//!
//! The path goes upstream exactly as it was sent, and upstreams disagree about what it means: some
//! decode `%2F`, merge `//`, ignore case or drop `;parameters`. So it is read twice. The strict
//! reading makes only the changes that RFC 3986 calls equivalent, and the loose one makes them all.
//! Whatever an upstream does lies between the two.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// Layers of percent-encoding that the loose reading removes, for upstreams behind other proxies.
const DECODINGS_MAX: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Readings<'a> {
    pub strict: Cow<'a, [u8]>,
    pub loose: Cow<'a, [u8]>,
}

impl<'a> Readings<'a> {
    /// `None` when some reading climbs out of the base path or has a NUL.
    pub fn of(path: &'a str) -> Option<Self> {
        let path = path.as_bytes();
        let plain_byte = |byte: &u8| !matches!(byte, b'%' | b'\\' | b';' | b' ' | b'A'..=b'Z');
        let plain_pair = |pair: &[u8]| !matches!(pair, b"//" | b"/." | b"./");
        if path.iter().all(plain_byte) && path.windows(2).all(plain_pair) && !path.ends_with(b".") {
            return Some(Self { strict: path.into(), loose: path.into() });
        }
        Some(Self { strict: strict(path).into(), loose: loose(path)?.into() })
    }

    pub fn into_owned(self) -> Readings<'static> {
        Readings { strict: self.strict.into_owned().into(), loose: self.loose.into_owned().into() }
    }
}

/// Whether `path` is `prefix` or lies below it.
pub fn is_under(path: &[u8], prefix: &[u8]) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.first().is_none_or(|&next| next == b'/'))
}

/// Decodes the escapes that cannot change a path's meaning.
fn strict(path: &[u8]) -> Vec<u8> {
    let mut read = Vec::with_capacity(path.len());
    let mut rest = path;
    while let Some(&first) = rest.first() {
        let mut decoded = [0];
        let escape = rest
            .get(1..3)
            .filter(|hex| first == b'%' && hex::decode_to_slice(hex, &mut decoded).is_ok());
        let [byte] = decoded;
        match escape {
            Some(_)
                if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) || !byte.is_ascii() =>
            {
                read.push(byte)
            }
            Some(_) => read.extend(rest[..3].to_ascii_uppercase()),
            None => read.push(first),
        }
        rest = &rest[if escape.is_some() { 3 } else { 1 }..];
    }
    read
}

fn loose(path: &[u8]) -> Option<Vec<u8>> {
    let mut decoded = path.to_vec();
    for _ in 0..DECODINGS_MAX {
        match percent_decode(&decoded).into() {
            Cow::Owned(further) => decoded = further,
            Cow::Borrowed(_) => break,
        }
    }
    if decoded.contains(&0) {
        return None;
    }
    let mut read = Vec::with_capacity(decoded.len());
    for segment in decoded.split(|byte| matches!(byte, b'/' | b'\\')) {
        // A decoding proxy in between turns `%3F` and `%23` into the end of the path.
        let name = segment.split(|byte| matches!(byte, b';' | b'?' | b'#')).next()?.trim_ascii();
        if name == b".." {
            return None;
        }
        // Windows ignores the dots at the end of a name.
        let length = name.iter().rposition(|&byte| byte != b'.').map_or(0, |last| last + 1);
        if length > 0 {
            read.push(b'/');
            read.extend(name[..length].to_ascii_lowercase());
        }
    }
    Some(read)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_climbs() {
        for path in [
            "/..",
            "/../x",
            "/a/../../x",
            "/%2e%2e/x",
            "/%2E./x",
            "/.%2e",
            "/..%2fx",
            "/a%2f..%2f..%2fx",
            "/..\\x",
            "/..%5cx",
            "/..;/x",
            "/..;a=b/x",
            "/%252e%252e/x",
            "/..%20/x",
            "/..%3f",
            "/a%00",
        ] {
            assert_eq!(Readings::of(path), None, "{path}");
        }
    }

    #[test]
    fn readings_bracket_what_upstreams_do() {
        for (path, strict, loose) in [
            ("", "", ""),
            ("/forecast/", "/forecast/", "/forecast/"),
            ("/%66orecast", "/forecast", "/forecast"),
            ("//Forecast/./x", "//Forecast/./x", "/forecast/x"),
            ("/a%2fb;v=1", "/a%2Fb;v=1", "/a/b"),
            ("/caf%C3%A9", "/café", "/café"),
            ("/100%/a..b/.well-known", "/100%/a..b/.well-known", "/100%/a..b/.well-known"),
        ] {
            let expected =
                Readings { strict: strict.as_bytes().into(), loose: loose.as_bytes().into() };
            assert_eq!(Readings::of(path), Some(expected), "{path}");
        }
    }
}

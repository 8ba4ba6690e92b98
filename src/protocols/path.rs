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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Readings<'a> {
    pub strict: Cow<'a, [u8]>,
    pub loose: Cow<'a, [u8]>,
    /// In `/a;b%2Fc/d`, `c` may be a segment or a part of the parameter. This is how much of the loose
    /// reading comes before the first such doubt.
    certain_bytes: Option<usize>,
    /// Upstreams may disagree about where its segments begin and end.
    pub is_irregular: bool,
}

impl<'a> Readings<'a> {
    /// `None` when some reading climbs out of the base path or has a NUL.
    pub fn of(path: &'a str) -> Option<Self> {
        let path = path.as_bytes();
        let plain_byte = |byte: &u8| !matches!(byte, b'%' | b'\\' | b';' | b' ' | b'A'..=b'Z');
        let plain_pair = |pair: &[u8]| !matches!(pair, b"//" | b"/." | b"./");
        if path.iter().all(plain_byte) && path.windows(2).all(plain_pair) && !path.ends_with(b".") {
            return Some(Self { strict: path.into(), loose: path.into(), ..Self::default() });
        }
        Some(Self { strict: strict(path).into(), ..loose(path)? })
    }

    /// Whether some upstream would take the path to be `prefix`, a loose reading, or to lie below it.
    pub fn may_be_under(&self, prefix: &[u8]) -> bool {
        is_under(&self.loose, prefix)
            || self.certain_bytes.is_some_and(|bytes| is_under(prefix, &self.loose[..bytes]))
    }

    pub fn into_owned(self) -> Readings<'static> {
        let (strict, loose) = (self.strict.into_owned().into(), self.loose.into_owned().into());
        Readings { strict, loose, ..self }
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

/// All but the strict reading.
fn loose(path: &[u8]) -> Option<Readings<'static>> {
    let (mut read, mut certain_bytes) = (Vec::with_capacity(path.len()), None);
    let mut is_irregular = false;
    for written in path.split(|&byte| byte == b'/') {
        let decoded = decode_repeatedly(written);
        if decoded.contains(&0) {
            return None;
        }
        is_irregular |= decoded.iter().any(|byte| matches!(byte, b'/' | b'\\' | b'?' | b'#'));
        let mut in_parameter = false;
        for segment in decoded.split(|byte| matches!(byte, b'/' | b'\\')) {
            certain_bytes = certain_bytes.or(in_parameter.then_some(read.len()));
            in_parameter |= segment.contains(&b';');
            // A decoding proxy in between turns `%3F` and `%23` into the end of the path.
            let name =
                segment.split(|byte| matches!(byte, b';' | b'?' | b'#')).next()?.trim_ascii();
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
    }
    is_irregular |= segments(&read).count() != segments(path).count();
    Some(Readings { strict: Cow::default(), loose: read.into(), certain_bytes, is_irregular })
}

/// A slash at the end begins no segment.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.strip_suffix(b"/").unwrap_or(path).split(|&byte| byte == b'/').skip(1)
}

pub fn decode_repeatedly(text: &[u8]) -> Cow<'_, [u8]> {
    let mut decoded = Cow::Borrowed(text);
    for _ in 0..DECODINGS_MAX {
        match percent_decode(&decoded).into() {
            Cow::Owned(further) => decoded = further.into(),
            Cow::Borrowed(_) => break,
        }
    }
    decoded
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

    proptest::proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(2000))]

        #[test]
        fn fuzz_an_accepted_path_climbs_under_no_decoding(
            path in crate::base::fuzzing::damaged(vec![b"/a/%2e%2e%2fb;c/.x./%252E%5c..a".into(), b"/v1/models/m:x/deployments/d/e".into()]),
        ) {
            let path = String::from_utf8_lossy(&path);
            if let Some(readings) = Readings::of(&path) {
                let mut decoded = path.as_bytes().to_vec();
                for _ in 0..=DECODINGS_MAX {
                    let mut segments = decoded.split(|byte| matches!(byte, b'/' | b'\\'));
                    assert!(!segments.any(|segment| segment == b".."), "{path}");
                    decoded = percent_decode(&decoded).collect();
                }
                let once = |bytes| percent_decode(bytes).collect::<Vec<_>>();
                assert!(readings.strict.len() <= path.len() && once(&readings.strict).len() <= once(path.as_bytes()).len());
            }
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
            let readings = Readings::of(path).unwrap();
            assert_eq!(
                [readings.strict, readings.loose],
                [strict.as_bytes(), loose.as_bytes()],
                "{path}"
            );
        }
    }

    #[test]
    fn a_separator_within_a_parameter_leaves_the_rest_in_doubt() {
        for path in ["/a;%2Fx/dear", "/a/;\\x/dear"] {
            let readings = Readings::of(path).unwrap();
            assert!(readings.may_be_under(b"/a/dear") && !readings.may_be_under(b"/b"), "{path}");
        }
        assert!(!Readings::of("/a;v=1/x/dear").unwrap().may_be_under(b"/a/dear"));
    }
}

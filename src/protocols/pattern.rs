//! Matching a request's path against an endpoint's, which may have placeholders.

use std::str::FromStr;

use super::path::{Readings, is_under, segments};

/// What stands for a placeholder in a pattern's readings.
const ANY: &[u8] = b"{}";
const BYTES_MAX: usize = 1024;

/// Whether upstreams take a request to be what an endpoint describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    No,
    /// Some would, and others would not.
    Maybe,
    Yes,
}

/// It covers the paths below it too. The default covers every path.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pattern {
    path: Readings<'static>,
    /// How much of the loose reading comes before the first placeholder, if there is one.
    placeholder_at: Option<usize>,
}

impl Fit {
    pub fn of(is_certain: bool, is_possible: bool) -> Self {
        match (is_certain, is_possible) {
            (true, _) => Self::Yes,
            (_, true) => Self::Maybe,
            _ => Self::No,
        }
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.starts_with('/') || text.contains(['?', '#', '*']) || text.len() > BYTES_MAX {
            return Err(
                "an endpoint's path starts with `/`, has no `?`, `#` or `*`, and is at most 1,024 bytes".into(),
            );
        }
        let mut anonymous = String::new();
        for segment in text.trim_end_matches('/').split('/').skip(1) {
            anonymous.push('/');
            anonymous.push_str(if is_placeholder(segment)? { "{}" } else { segment });
        }
        let path = Readings::of(&anonymous).ok_or("an endpoint's path has no `..` segment")?;
        let placeholder_at = memchr::memmem::find(&path.loose, b"/{}");
        if placeholder_at.is_some() && path.is_irregular {
            return Err("a path with a placeholder has no empty segment and no escaped `/`".into());
        }
        Ok(Self { path: path.into_owned(), placeholder_at })
    }
}

/// Fails for a segment that only looks like a placeholder, since it would never match.
fn is_placeholder(segment: &str) -> Result<bool, String> {
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|it| it.is_alphanumeric() || "_-".contains(it))
    };
    let inner = |open, close| segment.strip_prefix(open)?.strip_suffix(close);
    if inner('{', '}').is_some_and(is_name) {
        return Ok(true);
    }
    let is_foreign = segment.starts_with(':') || inner('[', ']').is_some();
    if is_foreign || segment.contains(['{', '}', '<', '>']) {
        return Err(format!(
            "`{segment}` is not a placeholder; write one as a whole segment, such as `/{{name}}`"
        ));
    }
    Ok(false)
}

impl Pattern {
    pub fn fit(&self, path: &Readings<'_>) -> Fit {
        let Readings { strict, loose, .. } = &self.path;
        let Some(placeholder_at) = self.placeholder_at else {
            return match path.may_be_under(loose) {
                true => Fit::of(is_under(&path.strict, strict), true),
                false => Fit::No,
            };
        };
        if !path.is_irregular {
            return Fit::of(covers(strict, &path.strict), covers(loose, &path.loose));
        }
        // A placeholder may have taken any number of the loose reading's segments.
        let (start, rest) = loose.split_at(placeholder_at);
        let mut left = segments(&path.loose);
        let has_the_rest =
            segments(rest).filter(|it| *it != ANY).all(|name| left.any(|segment| segment == name));
        Fit::of(false, path.may_be_under(start) && has_the_rest)
    }

    /// Whether `other` covers every path that this does, however an upstream reads it.
    pub fn is_within(&self, other: &Self) -> bool {
        covers(&other.path.loose, &self.path.loose)
    }

    pub fn length(&self) -> usize {
        self.path.loose.len()
    }
}

fn covers(pattern: &[u8], path: &[u8]) -> bool {
    let mut given = segments(path);
    segments(pattern).all(|wanted| given.next().is_some_and(|it| wanted == ANY || wanted == it))
}

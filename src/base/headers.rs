//! Reading HTTP headers.

use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

/// The members of a comma-separated list, over all of a header's lines.
pub fn tokens<'a>(
    lines: impl IntoIterator<Item = &'a HeaderValue>,
) -> impl Iterator<Item = &'a [u8]> {
    let members = lines.into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

pub fn names(
    headers: &HeaderMap,
    chosen: impl Fn(&HeaderName) -> bool,
) -> SmallVec<[HeaderName; 4]> {
    headers.keys().filter(|name| chosen(name)).cloned().collect()
}

//! The catalogue as Markdown, which is `docs/errors.md`.

use super::{Dialect, Reason};

const INTRODUCTION: &str = "\
# Errors

Generated from the catalogue by `tollgate errors > docs/errors.md`. `tollgate errors CODE` prints the
entries for one reason, or for one code of any dialect.

`errors`, for the gateway or for one API, picks the dialect; [Compatibility](compatibility.md) shows
each envelope. Every response has `X-Request-Id`, which finds the call's log line. An error that
Tollgate made, and no other response, has `Tollgate-Error` with one of the reasons below, and
`Proxy-Status`. None of them is charged. Every 429 and 503 has `Retry-After` in whole seconds.

Two kinds of request never reach Tollgate's own code and get Pingora's bare answer, without these
headers: one too malformed to parse (400), and `CONNECT` (405). A failure after the response head
has gone out breaks the connection instead, and its reason is in the log.
";

pub fn markdown() -> String {
    let sections = Reason::ALL.iter().map(|&reason| section(reason));
    std::iter::once(INTRODUCTION.to_owned()).chain(sections).collect::<Vec<_>>().join("\n")
}

/// The entries that have `code` as their reason, or as their code in some dialect.
pub fn look_up(code: &str) -> Option<String> {
    let is_status = |digits: &str| digits.parse::<u16>().is_ok();
    let code =
        if code.strip_prefix("HTTP_").is_some_and(is_status) { "HTTP_<status>" } else { code };
    let has_code =
        |reason: Reason| spellings(reason).any(|(_, (_, it))| it.eq_ignore_ascii_case(code));
    let found = Reason::ALL
        .iter()
        .copied()
        .filter(|&reason| reason.info().name == code || has_code(reason));
    Some(found.map(section).collect::<Vec<_>>().join("\n")).filter(|text| !text.is_empty())
}

fn spellings(reason: Reason) -> impl Iterator<Item = (&'static str, (u16, &'static str))> {
    Dialect::ALL
        .into_iter()
        .filter_map(move |(dialect, name)| Some((name, dialect.spelling(reason)?)))
}

fn section(reason: Reason) -> String {
    let entry = reason.info();
    let source = format!("{:?}", entry.source).to_lowercase();
    let retry = if entry.retry { "worth retrying" } else { "not worth retrying" };
    let codes: Vec<_> = spellings(reason)
        .map(|(dialect, (status, code))| format!("{dialect} {status} `{code}`"))
        .collect();
    format!(
        "## {}\n\n{} {} Source: {source}; {retry}.\n\n{}\n",
        entry.name,
        entry.cause,
        entry.remedy,
        codes.join(" · ")
    )
}

#[test]
fn the_published_manual_is_current() {
    assert!(
        include_str!("../../docs/errors.md") == markdown(),
        "run `tollgate errors > docs/errors.md`"
    );
}

//! The catalogue as Markdown, which is `docs/errors.md`.

use super::{Reason, callora};

const INTRODUCTION: &str = "\
# Errors

Generated from the catalogue by `tollgate errors > docs/errors.md`.

Every response has `X-Request-Id`, which finds the call's log line. An error that Tollgate made, and
no other response, has `Tollgate-Error` with one of the reasons below. None of them is charged.
Every 429 and 503 has `Retry-After` in whole seconds.

Two kinds of request never reach Tollgate's own code and get Pingora's bare answer, without these
headers: one too malformed to parse (400), and `CONNECT` (405). A failure after the response head
has gone out breaks the connection instead, and its reason is in the log.
";

pub fn markdown() -> String {
    let sections = Reason::ALL.iter().map(|&reason| section(reason));
    std::iter::once(INTRODUCTION.to_owned()).chain(sections).collect::<Vec<_>>().join("\n")
}

fn section(reason: Reason) -> String {
    let entry = reason.entry();
    let source = format!("{:?}", entry.source).to_lowercase();
    let retry = if entry.retry { "worth retrying" } else { "not worth retrying" };
    format!(
        "## {}\n\n{} {}\n\n{} `{}`; source: {source}; {retry}.\n",
        entry.name,
        entry.cause,
        entry.remedy,
        entry.status,
        callora::code(reason)
    )
}

#[test]
fn the_published_manual_is_current() {
    assert!(
        include_str!("../../docs/errors.md") == markdown(),
        "run `tollgate errors > docs/errors.md`"
    );
}

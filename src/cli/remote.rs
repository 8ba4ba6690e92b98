//! What the commands that go through the admin API share, and the smallest of them.

use anyhow::Result;
use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::client::Remote;
use super::{print, table};

const PAGE_ROWS: usize = 1000;

#[derive(Args)]
pub struct UsageFilter {
    /// Only this account
    #[arg(long)]
    account: Option<String>,
    /// Only this API
    #[arg(long)]
    api: Option<String>,
    /// The first day, in UTC
    #[arg(long, value_name = "YYYY-MM-DD")]
    from: Option<String>,
    /// The last day, in UTC
    #[arg(long, value_name = "YYYY-MM-DD")]
    to: Option<String>,
}

pub fn usage(filter: UsageFilter, remote: &Remote) -> Result<()> {
    let query = [
        ("account", filter.account),
        ("api", filter.api),
        ("from", filter.from),
        ("to", filter.to),
    ];
    list(
        remote,
        "/admin/usage",
        &query,
        usize::MAX,
        "usage",
        &["day", "account", "api", "calls", "amount", "input_tokens", "output_tokens"],
    )
}

pub fn order(path: &str, remote: &Remote) -> Result<()> {
    show(remote, &["pid"], remote.connect()?.post(path, &[], &json!({}))?)
}

pub fn show(remote: &Remote, columns: &[&str], answer: Value) -> Result<()> {
    print(if remote.json { format!("{answer:#}") } else { tabulate(remote, columns, &[answer]) })
}

/// Follows the pages of a list until it has `rows_max` of the items called `name`.
pub fn list(
    remote: &Remote,
    path: &str,
    filter: &[(&str, Option<String>)],
    rows_max: usize,
    name: &str,
    columns: &[&str],
) -> Result<()> {
    let (admin, mut rows, mut cursor) = (remote.connect()?, Vec::new(), None);
    while rows.len() < rows_max {
        let limit = PAGE_ROWS.min(rows_max - rows.len()).to_string();
        let page = admin
            .get(path, &[filter, &[("cursor", cursor.take()), ("limit", Some(limit))]].concat())?;
        rows.extend(page[name].as_array().into_iter().flatten().cloned());
        cursor = page["next"].as_str().map(str::to_owned);
        if cursor.is_none() {
            break;
        }
    }
    print(if remote.json {
        format!("{:#}", json!({ name: rows }))
    } else {
        tabulate(remote, columns, &rows)
    })
}

fn tabulate(remote: &Remote, columns: &[&str], rows: &[Value]) -> String {
    // The command has been done by now, so a label that cannot be had must not fail it.
    let settings = || remote.connect().and_then(|admin| admin.get("/admin/settings", &[])).ok();
    // Each payment has a currency of its own.
    let has_money = columns.iter().any(|it| table::MONEY_COLUMNS.contains(it))
        && !columns.contains(&"currency");
    let settings = has_money.then(settings).flatten().unwrap_or_default();
    table::render(columns, rows, settings["currency"].as_str())
}

pub fn segment(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

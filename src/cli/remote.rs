//! The commands that go through the admin API.

use anyhow::Result;
use clap::{Args, Subcommand};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::client::Remote;
use super::{print, table};

const PAGE_ROWS: usize = 1000;
const ACCOUNT_COLUMNS: &[&str] = &["id", "balance", "reserved", "created_at"];
const ENTRY_COLUMNS: &[&str] =
    &["id", "at", "kind", "amount", "api", "endpoint", "key", "request_id"];
const KEY_COLUMNS: &[&str] = &["id", "account", "apis", "limits", "revoked", "created_at"];

#[derive(Subcommand)]
pub enum AccountCommand {
    /// Create an account with a balance of zero
    Create { id: String },
    /// Show an account's balance
    Show { id: String },
    /// List all accounts
    List,
    /// Add to an account's balance
    Credit {
        id: String,
        /// A decimal such as 5.00
        #[arg(allow_hyphen_values = true)]
        amount: String,
        /// Repeating the command with the same key within 24 hours credits once
        #[arg(long, value_name = "KEY")]
        idempotency_key: Option<String>,
    },
    /// Show an account's entries, newest first
    Ledger {
        id: String,
        /// How many entries to show
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Issue a key. It is shown this once
    Create {
        account: String,
        /// The slug or id of an API that the key may call, or * for all; may be repeated
        #[arg(long = "api", required = true, value_delimiter = ',')]
        apis: Vec<String>,
        /// A limit such as rpm=60; may be repeated
        #[arg(long = "limit", value_name = "NAME=VALUE", value_delimiter = ',', value_parser = parse_limit)]
        limits: Vec<(String, Value)>,
    },
    /// List keys
    List {
        /// Only this account's
        #[arg(long)]
        account: Option<String>,
    },
    /// Revoke a key, by its id, for good
    Revoke { id: String },
}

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

pub fn account(command: AccountCommand, remote: &Remote) -> Result<()> {
    let admin = remote.connect()?;
    let path = |id: &str, rest: &str| format!("/admin/accounts/{}{rest}", segment(id));
    match command {
        AccountCommand::Create { id } => {
            show(remote, ACCOUNT_COLUMNS, admin.post("/admin/accounts", &[], &json!({ "id": id }))?)
        }
        AccountCommand::Show { id } => {
            show(remote, ACCOUNT_COLUMNS, admin.get(&path(&id, ""), &[])?)
        }
        AccountCommand::List => {
            list(remote, "/admin/accounts", &[], usize::MAX, "accounts", ACCOUNT_COLUMNS)
        }
        AccountCommand::Credit { id, amount, idempotency_key } => {
            let header = idempotency_key.as_deref().map(|key| ("idempotency-key", key));
            show(
                remote,
                &["balance"],
                admin.post(
                    &path(&id, "/credits"),
                    header.as_slice(),
                    &json!({ "amount": amount }),
                )?,
            )
        }
        AccountCommand::Ledger { id, limit } => {
            list(remote, &path(&id, "/ledger"), &[], limit, "entries", ENTRY_COLUMNS)
        }
    }
}

pub fn key(command: KeyCommand, remote: &Remote) -> Result<()> {
    let admin = remote.connect()?;
    match command {
        KeyCommand::Create { account, apis, limits } => {
            let body =
                json!({ "account": account, "apis": apis, "limits": Map::from_iter(limits) });
            show(remote, &["id", "key"], admin.post("/admin/keys", &[], &body)?)
        }
        KeyCommand::List { account } => {
            list(remote, "/admin/keys", &[("account", account)], usize::MAX, "keys", KEY_COLUMNS)
        }
        KeyCommand::Revoke { id } => show(
            remote,
            KEY_COLUMNS,
            admin.post(&format!("/admin/keys/{}/revoke", segment(&id)), &[], &json!({}))?,
        ),
    }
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
        &["day", "account", "api", "calls", "amount"],
    )
}

pub fn order(path: &str, remote: &Remote) -> Result<()> {
    show(remote, &["pid"], remote.connect()?.post(path, &[], &json!({}))?)
}

fn show(remote: &Remote, columns: &[&str], answer: Value) -> Result<()> {
    print(if remote.json { format!("{answer:#}") } else { table::render(columns, &[answer]) })
}

/// Follows the pages of a list until it has `rows_max` of the items called `name`.
fn list(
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
        table::render(columns, &rows)
    })
}

fn segment(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

/// A count goes as a number and an amount as a string.
fn parse_limit(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) =
        text.split_once('=').ok_or("expected a name and a value, such as rpm=60")?;
    Ok((name.to_owned(), value.parse::<u64>().map_or_else(|_| value.into(), Value::from)))
}

//! `tollgate key ...`

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Subcommand;
use http::Method;
use serde_json::json;

use super::client::Remote;
use super::remote::{list, segment, show};
use super::terms::KeyTerms;

const COLUMNS: &[&str] = &[
    "id",
    "account",
    "apis",
    "limits",
    "plan",
    "user",
    "expires_at",
    "revoked",
    "frozen",
    "last_used",
    "name",
];

#[derive(Subcommand)]
pub enum Command {
    /// Issue a key. It is shown this once
    Create {
        account: String,
        #[command(flatten)]
        terms: KeyTerms,
        /// Give it a secret with which it must sign every request
        #[arg(long)]
        signing: bool,
    },
    /// Show a key's terms, by its id
    Show { id: String },
    /// List keys
    List {
        /// Only this account's
        #[arg(long)]
        account: Option<String>,
    },
    /// Change a key's terms. An empty value removes one
    Update {
        id: String,
        #[command(flatten)]
        terms: KeyTerms,
    },
    /// Give a key a new text, and let the old one work a while longer
    Rotate {
        id: String,
        /// How long the old text still works [default: 24h]
        #[arg(long, value_name = "TIME")]
        overlap: Option<String>,
    },
    /// Revoke a key for good
    Revoke { id: String },
    /// Let a key that bad signatures froze work again
    Thaw { id: String },
    /// Import existing keys or their SHA-256 hashes from CSV, all or nothing
    Import {
        file: PathBuf,
        /// The APIs for rows that name none
        #[arg(long = "api", value_delimiter = ',')]
        apis: Vec<String>,
        /// Check the file and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

pub fn run(command: Command, remote: &Remote) -> Result<()> {
    let admin = remote.connect()?;
    let path = |id: &str, rest: &str| format!("/admin/keys/{}{rest}", segment(id));
    let key = match command {
        Command::List { account } => {
            return list(
                remote,
                "/admin/keys",
                &[("account", account)],
                usize::MAX,
                "keys",
                COLUMNS,
            );
        }
        Command::Import { file, apis, dry_run } => {
            let csv =
                std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
            let query = [("apis", Some(apis.join(","))), ("dry_run", Some(dry_run.to_string()))];
            let columns: &[_] =
                if dry_run { &["keys", "credited"] } else { &["keys", "new_accounts", "credited"] };
            return show(
                remote,
                columns,
                admin.send(Method::POST, "/admin/keys/import", &query, &[], csv)?,
            );
        }
        Command::Create { account, terms, signing } => {
            let mut body = terms.json();
            (body["account"], body["signing"]) = (account.into(), signing.into());
            admin.post("/admin/keys", &[], &body)
        }
        Command::Show { id } => admin.get(&path(&id, ""), &[]),
        Command::Update { id, terms } => {
            admin.send(Method::PATCH, &path(&id, ""), &[], &[], terms.json().to_string().into())
        }
        Command::Rotate { id, overlap } => {
            admin.post(&path(&id, "/rotate"), &[], &json!({ "overlap": overlap }))
        }
        Command::Revoke { id } => admin.post(&path(&id, "/revoke"), &[], &json!({})),
        Command::Thaw { id } => admin.post(&path(&id, "/thaw"), &[], &json!({})),
    }?;
    let columns: &[_] = match (key.get("key"), key.get("secret")) {
        (Some(_), Some(_)) => &["id", "key", "secret"],
        (Some(_), None) => &["id", "key"],
        (None, _) => COLUMNS,
    };
    show(remote, columns, key)
}

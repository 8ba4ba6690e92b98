//! `tollgate account ...`

use anyhow::Result;
use clap::Subcommand;
use http::Method;
use serde_json::json;

use super::client::Remote;
use super::remote::{list, segment, show};
use super::terms::AccountTerms;

const COLUMNS: &[&str] =
    &["id", "balance", "reserved", "plan", "limits", "suspended", "banned_users"];
const ENTRY_COLUMNS: &[&str] =
    &["id", "at", "kind", "amount", "api", "endpoint", "key", "model", "request_id"];

const VAULT_COLUMNS: &[&str] = &[
    "account",
    "vault_balance",
    "unsettled",
    "unsettled_since",
    "shortfall",
    "read_at",
    "contract",
];

#[derive(Subcommand)]
pub enum Command {
    /// Create an account with a balance of zero
    Create {
        id: String,
        /// The Soroban contract that holds its money, in place of credits
        #[arg(long, value_name = "CONTRACT")]
        vault: Option<String>,
        #[command(flatten)]
        terms: AccountTerms,
    },
    /// Show an account's balance and terms
    Show { id: String },
    /// List all accounts
    List,
    /// List the accounts with a vault: what is unsettled, since when, and any shortfall
    Vaults,
    /// Change an account's plan or limits, which all its keys share
    Update {
        id: String,
        #[command(flatten)]
        terms: AccountTerms,
    },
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
    /// Refuse all of an account's calls
    Suspend { id: String },
    /// End a suspension
    Resume { id: String },
    /// Refuse the calls of one user within an account
    Ban { id: String, user: String },
    /// End a ban
    Unban { id: String, user: String },
}

pub fn run(command: Command, remote: &Remote) -> Result<()> {
    let admin = remote.connect()?;
    let path = |id: &str, rest: &str| format!("/admin/accounts/{}{rest}", segment(id));
    let account = match command {
        Command::List => {
            return list(remote, "/admin/accounts", &[], usize::MAX, "accounts", COLUMNS);
        }
        Command::Vaults => {
            return list(remote, "/admin/vaults", &[], usize::MAX, "vaults", VAULT_COLUMNS);
        }
        Command::Ledger { id, limit } => {
            return list(remote, &path(&id, "/ledger"), &[], limit, "entries", ENTRY_COLUMNS);
        }
        Command::Credit { id, amount, idempotency_key } => {
            let header = idempotency_key.as_deref().map(|key| ("idempotency-key", key));
            return show(
                remote,
                &["balance"],
                admin.post(
                    &path(&id, "/credits"),
                    header.as_slice(),
                    &json!({ "amount": amount }),
                )?,
            );
        }
        Command::Create { id, vault, terms } => {
            let mut body = terms.json();
            (body["id"], body["vault"]) = (id.into(), vault.into());
            admin.post("/admin/accounts", &[], &body)
        }
        Command::Show { id } => admin.get(&path(&id, ""), &[]),
        Command::Update { id, terms } => {
            admin.send(Method::PATCH, &path(&id, ""), &[], &[], terms.json().to_string().into())
        }
        Command::Suspend { id } => admin.post(&path(&id, "/suspend"), &[], &json!({})),
        Command::Resume { id } => admin.post(&path(&id, "/resume"), &[], &json!({})),
        Command::Ban { id, user } => admin.post(&path(&id, "/ban"), &[], &json!({ "user": user })),
        Command::Unban { id, user } => {
            admin.post(&path(&id, "/unban"), &[], &json!({ "user": user }))
        }
    };
    show(remote, COLUMNS, account?)
}

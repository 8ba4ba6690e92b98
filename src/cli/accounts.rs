//! `tollgate account ...`

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::client::Remote;
use super::print;
use super::remote::{list, segment, show};
use super::table::cell;
use super::terms::AccountTerms;

const COLUMNS: &[&str] = &[
    "id",
    "balance",
    "reserved",
    "plan",
    "limits",
    "suspended",
    "banned_users",
    "owed",
    "free_cuts",
    "discount",
    "credit_limit",
];
const ENTRY_COLUMNS: &[&str] = &[
    "id",
    "at",
    "kind",
    "amount",
    "api",
    "endpoint",
    "key",
    "model",
    "request_id",
    "owed",
    "reason",
    "units",
    "plan_credit",
    "plan",
];

const PAYMENT_COLUMNS: &[&str] =
    &["id", "created_at", "state", "amount", "reversed", "currency", "provider", "external_id"];

const VAULT_COLUMNS: &[&str] = &[
    "account",
    "vault_balance",
    "unsettled",
    "unsettled_since",
    "shortfall",
    "collectable",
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
    /// Show an account's balance and terms, and what is left of its period
    Show { id: String },
    /// List all accounts
    List,
    /// List the accounts with a vault: what is unsettled, since when, and any shortfall
    Vaults,
    /// Change an account's plan, prices or limits, which all its keys share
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
        #[command(flatten)]
        once: Once,
    },
    /// Charge for units that were used outside a call, such as by a job that has finished
    Charge {
        id: String,
        /// The slug or id of the API
        api: String,
        units: u32,
        /// The id of the endpoint whose price applies, if not the API's own
        #[arg(long)]
        endpoint: Option<String>,
        #[command(flatten)]
        once: Once,
    },
    /// Correct an account's balance, up or down
    Adjust {
        id: String,
        /// A decimal such as -495.00; a negative one takes money
        #[arg(allow_hyphen_values = true)]
        amount: String,
        #[command(flatten)]
        correction: Correction,
    },
    /// Give one charge back
    Refund {
        /// The charge's id, as `account ledger` shows it
        entry: String,
        #[command(flatten)]
        correction: Correction,
    },
    /// Forgive all that an account owes
    Forgive {
        id: String,
        #[command(flatten)]
        correction: Correction,
    },
    /// Show an account's entries, newest first
    Ledger {
        id: String,
        /// How many entries to show
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Show an account's top-ups, newest first
    Payments { id: String },
    /// Print a link that signs in to the portal once, within 15 minutes
    PortalLink { id: String },
    /// End all of an account's portal sessions and unused links
    SignOut { id: String },
    /// Refuse all of an account's calls
    Suspend { id: String },
    /// End a suspension
    Resume { id: String },
    /// Refuse the calls of one user within an account
    Ban { id: String, user: String },
    /// End a ban
    Unban { id: String, user: String },
}

#[derive(Args)]
pub struct Once {
    /// Repeating the command with the same key within 24 hours does it once
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

#[derive(Args)]
pub struct Correction {
    /// Why, for the ledger
    #[arg(long, allow_hyphen_values = true)]
    reason: String,
    #[command(flatten)]
    once: Once,
}

pub fn run(command: Command, remote: &Remote) -> Result<()> {
    let admin = remote.connect()?;
    let path = |id: &str, rest: &str| format!("/admin/accounts/{}{rest}", segment(id));
    let post_entry = |path: String, once: Once, body: Value| {
        let header = once.idempotency_key.as_deref().map(|key| ("idempotency-key", key));
        let posted = admin.post(&path, header.as_slice(), &body)?;
        let columns =
            if posted["owed"] == "0.00" { &["balance"][..] } else { &["balance", "owed"] };
        show(remote, columns, posted)
    };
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
        Command::Payments { id } => {
            return list(
                remote,
                &path(&id, "/payments"),
                &[],
                usize::MAX,
                "payments",
                PAYMENT_COLUMNS,
            );
        }
        Command::PortalLink { id } => {
            return show(
                remote,
                &["url"],
                admin.post(&path(&id, "/portal-link"), &[], &json!({}))?,
            );
        }
        Command::SignOut { id } => {
            return show(remote, &["ended"], admin.post(&path(&id, "/sign-out"), &[], &json!({}))?);
        }
        Command::Credit { id, amount, once } => {
            return post_entry(path(&id, "/credits"), once, json!({ "amount": amount }));
        }
        Command::Charge { id, api, units, endpoint, once } => {
            let body = json!({ "api": api, "units": units, "endpoint": endpoint });
            return post_entry(path(&id, "/usage"), once, body);
        }
        Command::Adjust { id, amount, correction: Correction { reason, once } } => {
            let body = json!({ "amount": amount, "reason": reason });
            return post_entry(path(&id, "/adjustments"), once, body);
        }
        Command::Refund { entry, correction: Correction { reason, once } } => {
            let path = format!("/admin/entries/{}/refund", segment(&entry));
            return post_entry(path, once, json!({ "reason": reason }));
        }
        Command::Forgive { id, correction: Correction { reason, once } } => {
            return post_entry(path(&id, "/forgive"), once, json!({ "reason": reason }));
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
    let account = account?;
    let period = describe_period(&account).filter(|_| !remote.json);
    show(remote, COLUMNS, account)?;
    period.map_or(Ok(()), print)
}

/// `None` if the account has no period and no change of plan ahead.
fn describe_period(account: &Value) -> Option<String> {
    let (period, next, mut lines) = (&account["period"], &account["next_plan"], Vec::new());
    if period.is_object() {
        lines.push(format!("\nThe period ends at {}.", cell(&period["ends_at"])));
    }
    for (meter, used) in period["meters"].as_object().into_iter().flatten() {
        let [used, included, remaining] = ["used", "included", "remaining"].map(|it| &used[it]);
        let mut line = format!("{meter}: {used} used");
        if included.as_i64() > Some(0) {
            line += &format!(", {remaining} of {included} free units left");
        }
        lines.push(line);
    }
    if period["credit"].is_object() {
        let [included, remaining] = ["included", "remaining"].map(|it| cell(&period["credit"][it]));
        lines.push(format!("Plan credit: {remaining} of {included} left"));
    }
    if next.is_object() {
        let plan = next["plan"].as_str().unwrap_or("no plan");
        lines.push(format!("At {} the account moves to {plan}.", cell(&next["at"])));
    }
    Some(lines.join("\n")).filter(|text| !text.is_empty())
}

//! The flags that set a key's or an account's terms. Only those given are sent.

use clap::Args;
use serde_json::{Value, json};

#[derive(Args)]
pub struct LimitOptions {
    /// A plan from the configuration; an empty name removes it
    #[arg(long)]
    plan: Option<String>,
    /// A limit such as rpm=60, monthly_cost=20.00 or hits.minute=10, over the plan's; `rpm=` removes it. May be repeated
    #[arg(long = "limit", value_name = "NAME=VALUE", value_delimiter = ',', value_parser = parse_limit)]
    limits: Vec<(String, Value)>,
}

#[derive(Args)]
pub struct AccountTerms {
    #[command(flatten)]
    allotment: LimitOptions,
    /// The balance below which the webhook is sent, in place of the configured one
    #[arg(long, value_name = "AMOUNT")]
    low_balance: Option<String>,
    /// How many keys the customer may have and still make one in the portal
    #[arg(long, value_name = "COUNT")]
    max_keys: Option<String>,
    /// The part taken off list prices, such as 0.20, in place of the plan's
    #[arg(long, value_name = "FRACTION")]
    discount: Option<String>,
    /// How much calls may make the account owe once its balance is empty
    #[arg(long, value_name = "AMOUNT")]
    credit_limit: Option<String>,
    /// The customer's email address
    #[arg(long, value_name = "ADDRESS")]
    email: Option<String>,
}

#[derive(Args)]
pub struct KeyTerms {
    /// What to call the key
    #[arg(long)]
    name: Option<String>,
    /// The slug or id of an API that the key may call, or * for all; may be repeated
    #[arg(long = "api", value_delimiter = ',')]
    apis: Vec<String>,
    #[command(flatten)]
    allotment: LimitOptions,
    /// When the key stops working, such as 2030-01-31T00:00:00Z
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// The id of an endpoint to confine the key to; may be repeated
    #[arg(long = "endpoint", value_delimiter = ',')]
    endpoints: Vec<String>,
    /// A model to confine the key to; may be repeated
    #[arg(long = "model", value_delimiter = ',')]
    models: Vec<String>,
    /// An MCP tool to confine the key to; may be repeated
    #[arg(long = "tool", value_delimiter = ',')]
    tools: Vec<String>,
    /// An address or CIDR range to confine the key to; may be repeated
    #[arg(long = "allow-ip", value_name = "RANGE", value_delimiter = ',')]
    allowed_ips: Vec<String>,
    /// Who within the account holds the key
    #[arg(long)]
    user: Option<String>,
    /// Another name for the key's id, for the 3scale API
    #[arg(long)]
    app_id: Option<String>,
    /// A referrer filter for the 3scale API, such as *.example.com; may be repeated
    #[arg(long = "referrer", value_delimiter = ',')]
    referrers: Vec<String>,
    /// The OAuth redirect address for the 3scale API
    #[arg(long, value_name = "URL")]
    redirect_url: Option<String>,
}

impl LimitOptions {
    fn fields(self) -> [(&'static str, Option<Value>); 2] {
        let mut limits = Value::Null;
        for (name, value) in self.limits {
            match name.rsplit_once('.') {
                Some((metric, period)) => limits["metrics"][metric][period] = value,
                None => limits[name] = value,
            }
        }
        [("plan", text(self.plan)), ("limits", Some(limits).filter(Value::is_object))]
    }
}

impl AccountTerms {
    pub fn json(self) -> Value {
        let own = [
            ("low_balance", text(self.low_balance)),
            ("max_keys", self.max_keys.as_deref().map(count_or_text)),
            ("discount", text(self.discount)),
            ("credit_limit", text(self.credit_limit)),
            ("email", text(self.email)),
        ];
        object(self.allotment.fields().into_iter().chain(own))
    }
}

impl KeyTerms {
    pub fn json(self) -> Value {
        let scopes = object([
            ("endpoints", list(self.endpoints)),
            ("models", list(self.models)),
            ("tools", list(self.tools)),
        ]);
        object(self.allotment.fields().into_iter().chain([
            ("name", text(self.name)),
            ("apis", list(self.apis)),
            ("expires_at", text(self.expires_at)),
            ("scopes", Some(scopes)),
            ("allowed_ips", list(self.allowed_ips)),
            ("user", text(self.user)),
            ("app_id", text(self.app_id)),
            ("referrers", list(self.referrers)),
            ("redirect_url", text(self.redirect_url)),
        ]))
    }
}

fn object(fields: impl IntoIterator<Item = (&'static str, Option<Value>)>) -> Value {
    fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

/// An empty value becomes null, which removes the term.
fn text(flag: Option<String>) -> Option<Value> {
    flag.map(|text| json!(Some(text).filter(|text| !text.is_empty())))
}

fn list(flags: Vec<String>) -> Option<Value> {
    (!flags.is_empty()).then(|| json!(Some(flags).filter(|items| *items != [""])))
}

fn parse_limit(flag: &str) -> Result<(String, Value), &'static str> {
    let (name, value) =
        flag.split_once('=').ok_or("expected a name and a value, such as rpm=60")?;
    if name == "metrics" {
        return Err("a metric's limit is written like hits.minute=10");
    }
    Ok((name.to_owned(), count_or_text(value)))
}

/// A count goes as a number and an amount as a string.
fn count_or_text(value: &str) -> Value {
    let count = value.parse::<u64>().ok().map(Value::from);
    count.or(text(Some(value.to_owned()))).unwrap_or_default()
}

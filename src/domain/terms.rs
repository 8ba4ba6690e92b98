//! What the store keeps about a key or an account, as JSON.
//!
//! The terms are what an operator sets directly. The rest of a record changes only through actions.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::clock::Timestamp;
use crate::domain::{
    Cap, Discount, KeyName, Limits, Money, Network, NextPlan, PlanState, Subscription,
};

/// In `apis`, it stands for every API, present and future.
pub const EVERY_API: &str = "*";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyRecord {
    pub terms: KeyTerms,
    pub settings: KeySettings,
    pub revoked: bool,
    pub frozen: bool,
    /// Makes it a signing key. The secret comes from this and the key's text, so the store alone
    /// does not hold it, and neither does a request.
    pub signing_salt: Option<String>,
    /// Set if a customer gave the key to an OAuth client.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant: Option<Box<Grant>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// How many times tokens have been issued. A code or a refresh token is good for only one count.
    pub issues: u64,
    pub issued_at: Timestamp,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyTerms {
    /// By id, so that a key outlives a change of slug.
    pub apis: Vec<String>,
    pub plan: Option<String>,
    pub limits: Option<Box<Limits>>,
    pub expires_at: Option<Timestamp>,
    #[serde(default)]
    pub scopes: Scopes,
    pub allowed_ips: Option<Vec<Network>>,
    /// The person or program within the account that holds the key.
    pub user: Option<String>,
    /// For the 3scale API: another name for the key's id, referrer filters, and OAuth's address.
    pub app_id: Option<String>,
    pub referrers: Option<Vec<String>>,
    pub redirect_url: Option<String>,
}

/// What a customer may set on a key. None of it can widen the key's terms.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeySettings {
    pub name: Option<KeyName>,
    pub cap: Option<Cap>,
}

/// An absent list allows everything, and an empty one nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Scopes {
    pub endpoints: Option<Vec<String>>,
    pub models: Option<Vec<String>>,
    /// MCP tools.
    // Left out when absent, so that nodes of a release without it can still read the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tools: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AccountRecord {
    pub terms: AccountTerms,
    pub suspended: bool,
    pub banned_users: BTreeSet<String>,
    /// The contract that holds the account's money. It is set at creation, for good.
    pub vault: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscription: Option<Subscription>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_plan: Option<NextPlan>,
    /// Of the person who signed up, if their identity provider vouched for it. The search for
    /// accounts needs this to be the last field.
    pub email: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountTerms {
    pub plan: Option<String>,
    pub limits: Option<Box<Limits>>,
    /// In place of `webhook.low_balance`.
    pub low_balance: Option<Money>,
    /// In place of `portal.max_keys`.
    // These are left out when absent, so that nodes of a release without them can still read the account.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_keys: Option<u16>,
    /// In place of the plan's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discount: Option<Discount>,
    /// How much calls may make it owe once its balance is empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credit_limit: Option<Money>,
}

impl AccountRecord {
    pub fn plan_state(&self) -> PlanState {
        let (plan, next_plan) = (self.terms.plan.clone(), self.next_plan.clone());
        PlanState { plan, subscription: self.subscription, next_plan }
    }

    pub fn set_plan_state(&mut self, PlanState { plan, subscription, next_plan }: PlanState) {
        (self.terms.plan, self.subscription, self.next_plan) = (plan, subscription, next_plan);
    }

    /// When a renewal or a change of plan is next due.
    pub fn due_at(&self) -> Option<Timestamp> {
        let paid_until = self.subscription.as_ref().map(|paid| paid.ends_at);
        paid_until.or(self.next_plan.as_ref().map(|next| next.at))
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        self.due_at().is_some_and(|due_at| due_at <= now)
    }

    /// The plan that it is on once the period has ended.
    pub fn coming_plan(&self) -> Option<&str> {
        self.next_plan.as_ref().map_or(&self.terms.plan, |next| &next.plan).as_deref()
    }
}

impl KeyRecord {
    /// Whether the operator has confined it in any way but by its APIs.
    pub fn is_restricted(&self) -> bool {
        // No `..`, so that a new term has to be considered here.
        let KeyTerms {
            plan,
            limits,
            expires_at,
            scopes,
            allowed_ips,
            referrers,
            apis: _,
            user: _,
            app_id: _,
            redirect_url: _,
        } = &self.terms;
        let Scopes { endpoints, models, tools } = scopes;
        [endpoints, models, tools, referrers].iter().any(|names| names.is_some())
            || plan.is_some()
            || limits.is_some()
            || expires_at.is_some()
            || allowed_ips.is_some()
            || self.signing_salt.is_some()
    }
}

impl KeyTerms {
    pub fn grants(&self, api_id: &str) -> bool {
        self.apis.iter().any(|api| api == api_id || api == EVERY_API)
    }
}

pub fn in_scope(scope: Option<&[String]>, name: &str) -> bool {
    scope.is_none_or(|names| names.iter().any(|allowed| allowed == name))
}

//! A settled call, as the journal records it and the store folds it in.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{BudgetId, Pricing, Unit};
use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId};

/// A fencing number. It goes up each time that a process loses its allowances and begins again with
/// none. The store's column for it is `term`.
pub type Epoch = u32;

/// The order and types of these fields are the journal's format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Charge<'a> {
    #[serde(borrow)]
    pub purchase: Purchase<'a>,
    pub draws: SmallVec<[Draw; 1]>,
    /// `None` for one unit or one call at its list price. The journal has it after the rest of the charge.
    #[serde(skip)]
    pub pricing: Option<Pricing>,
}

/// What an MCP charge's endpoint begins with. Usage is totalled for each such endpoint.
pub const TOOL_LABEL: &str = "tool:";
pub const PROMPT_LABEL: &str = "prompt:";
pub const RESOURCE_LABEL: &str = "resource:";

/// The name under which a charge is totalled within its API's usage, if it has one.
pub fn usage_item<'a>(endpoint: &'a str, model: Option<&str>) -> Option<Cow<'a, str>> {
    let is_mcp =
        [TOOL_LABEL, PROMPT_LABEL, RESOURCE_LABEL].iter().any(|it| endpoint.starts_with(it));
    if is_mcp { Some(endpoint.into()) } else { model.map(|name| ["model:", name].concat().into()) }
}

/// Who bought what.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Purchase<'a> {
    pub at: Timestamp,
    pub account: AccountId,
    pub key: Option<KeyId>,
    pub api: &'a str,
    pub endpoint: &'a str,
    pub request_id: &'a str,
    #[serde(borrow)]
    pub metered: Option<Metered<'a>>,
}

/// What a call that is billed by the token used.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Metered<'a> {
    pub model: &'a str,
    pub tokens: Tokens,
    /// The upstream did not report all of it.
    pub estimated: bool,
    /// What else set the price, as a JSON object. The journal has it after the rest of the charge.
    #[serde(skip)]
    pub items: Option<String>,
}

/// No token is counted under two of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub input: u64,
    pub cached_input: u64,
    pub cache_write: u64,
    pub output: u64,
}

impl Tokens {
    pub fn all_input(&self) -> u64 {
        self.input + self.cached_input + self.cache_write
    }
}

/// Something that is priced by the piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Item {
    Image,
    AudioSecond,
    SearchUnit,
    WebSearch,
    WebFetch,
    FileSearch,
    CodeExecution,
}

impl Item {
    pub const ALL: [Self; 7] = [
        Self::Image,
        Self::AudioSecond,
        Self::SearchUnit,
        Self::WebSearch,
        Self::WebFetch,
        Self::FileSearch,
        Self::CodeExecution,
    ];

    /// Whether it can be all that a call is sold by, as opposed to a fee on top of tokens.
    pub fn replaces_tokens(self) -> bool {
        matches!(self, Self::Image | Self::AudioSecond | Self::SearchUnit)
    }
}

/// What a charge takes from one budget.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Draw {
    pub budget: BudgetId,
    /// The part that this process's allowance covers.
    pub amount: i64,
    /// The part beyond the allowance. A balance pays it as far as it can and owes the rest; a quota
    /// counts all of it.
    pub excess: i64,
    /// The epoch in which the allowance was granted.
    pub epoch: Epoch,
}

impl Draw {
    /// Splits the draw into what the allowance covers and the excess. If the draw's epoch is not
    /// `current`, its allowance was taken back, and all of it is excess.
    pub fn split(&self, current: Option<Epoch>) -> (i64, i64) {
        if current == Some(self.epoch) {
            (self.amount, self.excess)
        } else {
            (0, self.amount + self.excess)
        }
    }
}

impl Charge<'_> {
    pub fn payment(&self) -> Option<&Draw> {
        self.draws.iter().find(|draw| draw.budget.unit == Unit::Balance)
    }

    /// What it takes from the account's credit limit.
    pub fn overdraft(&self) -> i64 {
        let draw = self.draws.iter().find(|draw| draw.budget.unit == Unit::Overdraft);
        draw.map_or(0, |draw| draw.amount)
    }

    /// What the account pays or comes to owe. A plan's credit is no part of that.
    pub fn amount(&self) -> i64 {
        self.payment().map_or(0, |it| it.amount + it.excess).saturating_add(self.overdraft())
    }

    /// The same charge under another label.
    pub fn relabelled<'a>(&self, purchase: Purchase<'a>) -> Charge<'a> {
        Charge { purchase, draws: self.draws.clone(), pricing: self.pricing.clone() }
    }
}

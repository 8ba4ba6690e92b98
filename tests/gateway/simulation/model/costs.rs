//! What a call reserves and what it is charged, by `docs/calls.md`, `tokens.md`, `mcp.md` and
//! `3scale.md`.

use crate::simulation::call::{Call, Ending, Kind, Pause};
use crate::simulation::prices::{BRIDGE_INPUT_TOKENS_MAX, LISTED_TOOL, Prices};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Money,
    Requests,
    Tokens,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    pub money: i64,
    requests: i64,
    tokens: i64,
}

impl Cost {
    pub fn flat(money: i64) -> Self {
        Self { money, requests: 1, tokens: 0 }
    }

    pub fn of(&self, unit: Unit) -> i64 {
        match unit {
            Unit::Money => self.money,
            Unit::Requests => self.requests,
            Unit::Tokens => self.tokens,
        }
    }
}

pub fn bound(call: &Call, prices: &Prices) -> Cost {
    match call.kind {
        Kind::Get | Kind::Post | Kind::Upload | Kind::Stream | Kind::WebSocket => {
            Cost::flat(prices.flat)
        }
        Kind::Free => Cost::flat(0),
        Kind::Signed => Cost::flat(prices.signed),
        Kind::Chat | Kind::ChatStream => {
            metered(call, prices, call.chat_body().len() as i64, call.max_tokens)
        }
        Kind::Bridge | Kind::BridgeStream => {
            metered(call, prices, BRIDGE_INPUT_TOKENS_MAX, call.max_tokens)
        }
        Kind::Tool | Kind::ToolStream | Kind::RestTool => {
            let is_listed = call.text == LISTED_TOOL;
            Cost::flat(if is_listed { prices.listed_tool } else { prices.other_tool })
        }
        Kind::Authrep | Kind::Report => Cost {
            money: call.hits * prices.hit + call.exports * prices.export,
            requests: call.hits + call.exports,
            tokens: 0,
        },
    }
}

pub fn charged(call: &Call, prices: &Prices, ending: Ending) -> Cost {
    let free = Cost::default();
    match (ending, call.pause, call.kind) {
        (Ending::Whole, _, kind) if Kind::METERED.contains(&kind) => {
            metered(call, prices, call.input_tokens, call.output_tokens)
        }
        (Ending::Whole, _, _) => bound(call, prices),
        (Ending::Failed | Ending::BrokenOff, _, _) => free,
        (Ending::HungUp, Pause::BeforeHead, _) => free,
        // The caller has no session, and has had no part of the result.
        (Ending::HungUp, Pause::AfterHead, Kind::ToolStream) => free,
        (Ending::HungUp, Pause::AfterHead, Kind::ChatStream) => {
            let input = call.chat_body().len() / 4;
            let output = call.text.len().div_ceil(4);
            metered(call, prices, input as i64, output as i64)
        }
        (Ending::HungUp, Pause::AfterHead, _) => bound(call, prices),
    }
}

fn metered(call: &Call, prices: &Prices, input: i64, output: i64) -> Cost {
    let millionths = input * prices.million_input + output * prices.million_output;
    let fee = if matches!(call.kind, Kind::Chat | Kind::ChatStream) { prices.chat_fee } else { 0 };
    let money = (millionths + 999_999) / 1_000_000 + fee;
    Cost { money, requests: 1, tokens: input + output }
}

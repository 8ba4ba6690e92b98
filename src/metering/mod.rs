//! Billing by the token: bound a call from its request, then read what it used from its response.

mod decoder;
mod json_scan;
mod model;
mod report;
mod request;
mod scanner;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use decoder::Decoder;
use http::HeaderValue;
pub use model::{Model, listing};
use report::COUNT_MAX;
pub use request::Order;
use scanner::estimate_tokens;

use crate::admission::Cost;
use crate::ledger::{Metered, Money, Tokens};

/// Follows one call.
pub struct Meter {
    model: Arc<Model>,
    request_bytes: u64,
    input_max: u64,
    output_max: u64,
    /// The most output that is ever estimated. The upstream may have ignored the request's cap.
    estimate_max: u64,
    decoder: Decoder,
}

impl Meter {
    /// `generates` is false for embeddings, which have no output tokens.
    pub fn new(model: Arc<Model>, order: &Order, request_bytes: usize, generates: bool) -> Self {
        // A token of text is at least a byte.
        let request_bytes = request_bytes as u64;
        let input_max = request_bytes.min(model.max_input_tokens.unwrap_or(u64::MAX));
        let output_max = order
            .output_cap
            .unwrap_or(model.max_output_tokens)
            .saturating_mul(order.copies)
            .min(COUNT_MAX);
        let output_max = if generates { output_max } else { 0 };
        let estimate_max = if generates { output_max.max(model.max_output_tokens) } else { 0 };
        Self {
            model,
            request_bytes,
            input_max,
            output_max,
            estimate_max,
            decoder: Decoder::new(None),
        }
    }

    /// What to reserve, with the `flat` price of the call itself.
    pub fn bound(&self, flat: Money) -> Cost {
        let money = self.model.price_at_most(self.input_max, self.output_max).saturating_add(flat);
        Cost::of_call(money, self.input_max + self.output_max)
    }

    pub fn model_name(&self) -> &str {
        &self.model.name
    }

    pub fn provider(&self) -> usize {
        self.model.provider
    }

    /// What a response that has ended is charged for.
    pub fn tokens(&self) -> Tokens {
        self.reading(Money::ZERO, true).1.tokens
    }

    pub fn begin_response(&mut self, content_encoding: Option<&HeaderValue>) {
        self.decoder = Decoder::new(content_encoding);
    }

    pub fn watch(&mut self, piece: &[u8]) {
        self.decoder.feed(piece);
    }

    /// What to charge. An estimate fills in only what was not reported.
    pub fn reading(&self, flat: Money, complete: bool) -> (Cost, Metered<'_>) {
        let seen = self.decoder.seen();
        let (mut tokens, mut input_reported) = seen.report.tokens();
        input_reported &= complete || tokens.all_input() > 0;
        if !input_reported {
            tokens.input = estimate_tokens(self.request_bytes).min(self.input_max);
        }
        let unreported = if complete { seen.unreported_output } else { seen.output_past_zeros };
        let guessed_output = unreported.min(self.estimate_max.saturating_sub(tokens.output));
        tokens.output += guessed_output;
        let cost = Cost::of_call(
            self.model.price_of(&tokens).saturating_add(flat),
            tokens.all_input() + tokens.output,
        );
        (
            cost,
            Metered {
                model: &self.model.name,
                tokens,
                estimated: !input_reported || guessed_output > 0,
            },
        )
    }
}

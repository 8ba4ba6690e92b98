//! Billing by the token: bound a call from its request, then read what it used from its answer.

mod form;
mod formats;
mod frames;
mod head;
mod model;
mod other_models;
pub mod path;
mod prices;
pub mod renaming;
mod report;
mod request;
pub mod routes;
mod scanner;
mod seen;
mod usage_event;

use std::sync::Arc;

use bytes::Bytes;
pub use head::check_keeps_usage;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
pub use model::{Model, listing};
use path::Task;
use report::{COUNT_MAX, Items, Report, Usage};
pub use request::{ModelRequest, check_cache_lifetime};
use scanner::Scanner;
use seen::{Seen, estimate_tokens};
use usage_event::UsageEventFilter;
pub use usage_event::ask_for_usage;

use super::decoder::Decoder;
use crate::base::media;
use crate::domain::{Cost, Item, Metered, Money, Tokens};

/// A recording is taken to have 128 kbit/s until its length is reported.
const AUDIO_BYTES_PER_SECOND: u64 = 16_000;
/// More than this is taken for output, even in a format that is not known.
const PREAMBLE_BYTES_MAX: u64 = 16 * 1024;

/// Follows one call.
pub struct Meter {
    model: Arc<Model>,
    asked: ModelRequest,
    task: Task,
    is_streamed: bool,
    decoder: Decoder<Scanner>,
    in_headers: Option<Box<Report>>,
    filter: Option<UsageEventFilter>,
}

/// What a call is charged.
pub struct Reading<'a> {
    pub cost: Cost,
    pub metered: Metered<'a>,
    /// The answer was whole, and should have had a report that could be read.
    pub is_unreadable: bool,
}

impl Meter {
    pub fn new(model: Arc<Model>, asked: ModelRequest, task: Task) -> Self {
        let decoder = Decoder::new(None, Scanner::default);
        Self { model, asked, task, is_streamed: false, decoder, in_headers: None, filter: None }
    }

    /// The request was edited by [`ask_for_usage`], so the caller must not see the result.
    pub fn hide_usage_event(&mut self) {
        self.filter = Some(UsageEventFilter::default());
    }

    pub fn edits_answer(&self) -> bool {
        self.filter.is_some()
    }

    /// What to reserve, with the `flat` price of the call itself.
    pub fn bound(&self, flat: Money) -> Cost {
        // A token of text is at least a byte.
        let (input, prices) = (self.input_with(self.asked.text_bytes), &self.model.prices);
        let output = if self.task == Task::Generate { self.output_max() } else { 0 };
        let mut items = Items::of(Item::ALL.map(|item| (item, Some(1))));
        (items[Item::Image], items[Item::AudioSecond]) = (self.asked.copies, self.audio_seconds());
        let money = prices.at_most(input, output, items, self.asked.service_tier.as_deref());
        // Without a reservation there would be nothing to charge an overrun to.
        let least = Money::from_units((!prices.is_free()).into());
        Cost::of_call(money.max(least).saturating_add(flat), input + output)
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    /// The body's `model`, as it is written.
    pub fn named(&self) -> Option<&str> {
        self.asked.model.as_deref()
    }

    /// What an answer that has ended is charged for.
    pub fn tokens(&self) -> Tokens {
        self.reading(Money::ZERO, true).metered.tokens
    }

    pub fn begin_answer(&mut self, headers: &HeaderMap) {
        let encoding = headers.get(CONTENT_ENCODING);
        self.is_streamed = media::is_event_stream(headers);
        self.decoder = Decoder::new(encoding, Scanner::default);
        self.in_headers = formats::report_in(headers).map(Box::new);
        self.filter.take_if(|_| !self.is_streamed || !media::is_identity(encoding));
    }

    pub fn watch(&mut self, piece: &mut Option<Bytes>, end: bool) {
        let bytes = piece.as_deref().unwrap_or_default();
        self.decoder.feed(bytes);
        if let Some(filter) = &mut self.filter {
            *piece = filter.pass(bytes, end);
        }
    }

    pub fn saw_failure(&self) -> bool {
        self.seen().failed
    }

    /// Whether the model has given anything yet. An opening event or a keep-alive is nothing.
    pub fn has_output(&self) -> bool {
        let seen = self.seen();
        // Anthropic's opening event counts one token.
        seen.is_recognised
            || seen.report.output > Some(1)
            || seen.report.items != Items::default()
            || seen.body_bytes > PREAMBLE_BYTES_MAX
    }

    /// Whether the provider has done its work, and only the report of it is still to come.
    pub fn awaits_report(&self) -> bool {
        let seen = self.seen();
        let is_one_document =
            !self.is_streamed && !seen.is_event_stream && !seen.has_whole_document;
        seen.awaits_report || is_one_document
    }

    /// An estimate fills in only what was not reported.
    pub fn reading(&self, flat: Money, complete: bool) -> Reading<'_> {
        let seen = self.seen();
        let (mut usage, input_reported) = seen.report.usage();
        usage.service_tier = usage.service_tier.or_else(|| self.asked.service_tier.clone());
        let is_sold =
            |(item, _): (Item, _)| item.replaces_tokens() && self.model.prices.sells(item);
        let is_sold_by_item = usage.items.iter().any(is_sold);
        // An answer that has text or a report is charged for it, whatever its path promised.
        let used_no_tokens = is_sold_by_item || (self.task == Task::Count && !seen.is_recognised);
        let estimated = (!used_no_tokens || seen.report.has_tokens())
            && self.estimate(&mut usage, &seen, input_reported, complete);
        // A Chat stream has no report unless its caller asked for one.
        let needs_none = seen.is_event_stream && seen.is_recognised && !seen.has_strange_usage;
        let (money, tokens) = (self.model.prices.of(&usage).saturating_add(flat), usage.tokens);
        let items = Some(usage.itemize()).filter(|items| !items.is_empty());
        let items = items.map(|items| serde_json::Value::from(items).to_string());
        Reading {
            cost: Cost::of_call(money, tokens.all_input() + tokens.output),
            metered: Metered { model: &self.model.name, tokens, estimated, items },
            is_unreadable: complete && !(seen.report.has_tokens() || used_no_tokens || needs_none),
        }
    }

    fn seen(&self) -> Seen {
        let mut seen = self.decoder.scanner().seen();
        let lacks_counts = seen.report.input.is_none() || seen.report.output.is_none();
        if let Some(report) = self.in_headers.as_ref().filter(|_| lacks_counts) {
            seen.report.merge((**report).clone());
            (seen.unreported_output, seen.output_past_zeros) = (0, 0);
        } else if let Some(unread) = self.decoder.unread_bytes() {
            // A compressed byte is taken for a token, so that an odd encoding is no discount.
            seen.unreported_output += unread;
            seen.output_past_zeros += unread;
            seen.has_strange_usage = true;
        }
        seen
    }

    /// Returns whether anything was missing.
    fn estimate(
        &self,
        usage: &mut Usage,
        seen: &Seen,
        input_reported: bool,
        complete: bool,
    ) -> bool {
        // Until a stream ends, a zero may only stand in for a count.
        let lacks_input = !input_reported || (!complete && usage.tokens.all_input() == 0);
        if lacks_input {
            usage.tokens.input = self.input_with(estimate_tokens(self.asked.text_bytes));
        }
        let is_unknown =
            !(seen.report.has_tokens() || seen.is_recognised) && usage.items == Items::default();
        if is_unknown && complete && self.model.prices.sells(Item::Image) {
            usage.items[Item::Image] = self.asked.copies;
        }
        if !seen.report.has_tokens() && usage.items[Item::AudioSecond] == 0 {
            usage.items[Item::AudioSecond] = self.audio_seconds();
        }
        let mut missing = if complete { seen.unreported_output } else { seen.output_past_zeros };
        if is_unknown && complete && self.task == Task::Generate {
            missing = missing.max(estimate_tokens(seen.body_bytes));
        }
        // Text that was seen is charged whatever the cap. A guess from the body's size is not.
        let is_guess = !seen.is_recognised || self.decoder.unread_bytes().is_some();
        let cap = self.output_max().max(self.model.max_output_tokens);
        let most = if is_guess { cap } else { COUNT_MAX };
        let missing = missing.min(most.saturating_sub(usage.tokens.output));
        usage.tokens.output += missing;
        lacks_input || missing > 0
    }

    /// The tokens of the request's media, and this many of text, within the model's context.
    fn input_with(&self, text_tokens: u64) -> u64 {
        let media = self.asked.media.saturating_mul(self.model.media_tokens);
        text_tokens.saturating_add(media).min(self.model.max_input_tokens.unwrap_or(COUNT_MAX))
    }

    fn output_max(&self) -> u64 {
        let cap = self.asked.output_cap.unwrap_or(self.model.max_output_tokens);
        cap.saturating_mul(self.asked.copies).min(COUNT_MAX)
    }

    fn audio_seconds(&self) -> u64 {
        let is_sold = self.model.prices.sells(Item::AudioSecond);
        if is_sold { self.asked.file_bytes.div_ceil(AUDIO_BYTES_PER_SECOND) } else { 0 }
    }
}

//! What an answer has shown so far, added up document by document. Each event of a stream is one.

use serde_json::Value;

use super::formats::{AnswerField, Signal};
use super::report::{Items, Report, tier_name};
use crate::domain::Item;
use crate::protocols::selector::Found;

const BYTES_PER_TOKEN: u64 = 4;

/// The rule of thumb for text whose tokens no one has counted.
pub fn estimate_tokens(text_bytes: u64) -> u64 {
    text_bytes.div_ceil(BYTES_PER_TOKEN)
}

#[derive(Clone, Debug, Default)]
pub struct Document {
    pub failed: bool,
    finished: bool,
    text_bytes: u64,
    /// Boxed, since most events have none.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Debug, Default)]
struct Extras {
    report: Report,
    has_strange_usage: bool,
    used: Items,
    listed: Items,
    not_used: Items,
    not_listed: Items,
    bills_one_search: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Seen {
    pub report: Report,
    /// Estimated output since the last report of any.
    pub unreported_output: u64,
    /// The same, ignoring reports of zero, which some servers put in every event until the last.
    pub output_past_zeros: u64,
    /// The answer has ended in an error.
    pub failed: bool,
    /// The text has ended, and its count has not come yet.
    pub awaits_report: bool,
    /// Some text or ending was in a known format.
    pub is_recognised: bool,
    /// There was a usage object that no format could read.
    pub has_strange_usage: bool,
    pub is_event_stream: bool,
    pub has_whole_document: bool,
    pub body_bytes: u64,
    /// The sum of the items that events told of one by one.
    used: Items,
    /// Those of them that turned out to be free.
    not_used: Items,
    bills_one_search: bool,
}

impl Document {
    pub fn note(&mut self, found: Found<'_, AnswerField>, is_event: bool) {
        match found {
            Found::Bytes(fields, bytes) => {
                let is_text = |field: &AnswerField| match field {
                    AnswerField::Text => true,
                    AnswerField::WholeText => !is_event,
                    _ => false,
                };
                self.text_bytes += if fields.iter().any(is_text) { bytes as u64 } else { 0 };
            }
            Found::String(fields, head, _) => self.note_word(fields, head),
            Found::Json(_, b"null") | Found::DocumentEnd => {}
            Found::Json(fields, json) => self.note_json(fields, json),
        }
    }

    fn note_word(&mut self, fields: &[AnswerField], head: &[u8]) {
        let word = || head.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        for field in fields {
            match field {
                AnswerField::Signal(read) => match read(word()) {
                    Some(Signal::Finished) => self.finished = true,
                    Some(Signal::Failed) => self.failed = true,
                    Some(Signal::Used(item)) => self.extras().used[item] += 1,
                    Some(Signal::Listed(item)) => self.extras().listed[item] += 1,
                    Some(Signal::NotUsed(item)) => self.extras().not_used[item] += 1,
                    Some(Signal::NotListed(item)) => self.extras().not_listed[item] += 1,
                    Some(Signal::BillsOneSearch) => self.extras().bills_one_search = true,
                    None => {}
                },
                AnswerField::ServiceTier => self.extras().report.service_tier = tier_name(word()),
                _ => {}
            }
        }
    }

    fn note_json(&mut self, fields: &[AnswerField], json: &[u8]) {
        if fields.iter().any(|field| matches!(field, AnswerField::Error)) {
            self.failed |= !matches!(json, b"false" | b"0" | b"\"\"" | b"{}" | b"[]");
            return;
        }
        let value: Value = serde_json::from_slice(json).unwrap_or_default();
        let read = |field: &AnswerField| match field {
            AnswerField::Usage(read) => read(&value),
            _ => None,
        };
        match fields.iter().find_map(read) {
            Some(report) => self.extras().report.merge(report),
            None => self.extras().has_strange_usage |= json != b"{}",
        }
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}

impl Seen {
    /// A report covers all text up to the end of its own document.
    pub fn absorb(&mut self, document: Document) {
        let Document { failed, finished, text_bytes, extras } = document;
        if text_bytes > 0 {
            (self.failed, self.awaits_report) = (false, false);
            self.unreported_output += estimate_tokens(text_bytes);
            self.output_past_zeros += estimate_tokens(text_bytes);
        }
        self.failed |= failed;
        self.awaits_report |= finished;
        self.is_recognised |= finished || text_bytes > 0;
        let Some(extras) = extras else { return };
        let Extras { mut report, has_strange_usage, used, listed, not_used, not_listed, .. } =
            *extras;
        self.bills_one_search |= extras.bills_one_search;
        if report.output.is_some() {
            self.unreported_output = 0;
        }
        if report.output > Some(0) {
            (self.output_past_zeros, self.awaits_report) = (0, false);
        }
        self.used.add(used);
        // An item can be described when it begins too, and must count only once.
        if finished {
            self.not_used.add(not_used);
        }
        report.items = report.items.max(listed.without(not_listed));
        self.report.merge(report);
        self.has_strange_usage |= has_strange_usage;
    }

    /// Brings the report's items up to date with what events have told of.
    pub fn count_items(&mut self) {
        let items = &mut self.report.items;
        *items = items.max(self.used.without(self.not_used));
        if self.bills_one_search {
            items[Item::WebSearch] = items[Item::WebSearch].min(1);
        }
    }
}

//! The providers' wire formats. Each is a file with a table of where things stand in its JSON.
//!
//! All tables are tried on every call, since a relay can speak one format under another's path.
//! To add a provider, write its file, with samples, and list it in [`FORMATS`].

mod anthropic;
mod anthropic_counts;
mod bedrock;
mod chat;
mod cohere;
mod gemini;
mod media;
mod ollama;
mod responses;
#[cfg(test)]
mod tests;

pub use bedrock::report_in;
use once_cell::sync::Lazy;
use serde_json::Value;

use super::report::{Report, count};
use crate::domain::Item;
use crate::protocols::selector::{SelectedField, Selector};

/// Where several read the same path, the first that recognises the value has it.
const FORMATS: [Format; 8] = [
    bedrock::FORMAT,
    cohere::FORMAT,
    gemini::FORMAT,
    anthropic::FORMAT,
    chat::FORMAT,
    responses::FORMAT,
    media::FORMAT,
    ollama::FORMAT,
];

pub static REQUEST_FIELDS: Lazy<Selector<RequestField>> =
    Lazy::new(|| Selector::new(FORMATS.iter().flat_map(|format| format.request).copied()));
pub static ANSWER_FIELDS: Lazy<Selector<AnswerField>> =
    Lazy::new(|| Selector::new(FORMATS.iter().flat_map(|format| format.answer).copied()));

/// Paths are written as [`Selector`] takes them.
struct Format {
    request: &'static [(&'static str, RequestField)],
    answer: &'static [(&'static str, AnswerField)],
    #[cfg(test)]
    samples: &'static [tests::Sample],
}

#[derive(Clone, Copy)]
pub enum RequestField {
    /// An image, a recording or a file, as base64 or by reference.
    Media,
    OutputCap,
    /// How many answers are asked for.
    Copies,
}

#[derive(Clone, Copy)]
pub enum AnswerField {
    /// Generated text.
    Text,
    /// The same, except in a stream of events, where it repeats earlier text.
    WholeText,
    /// The reader returns `None` for a value that is not in its format.
    Usage(fn(&Value) -> Option<Report>),
    /// The reader is given the start of a string.
    Signal(fn(&str) -> Option<Signal>),
    /// Any value that is not empty means that the answer failed.
    Error,
    ServiceTier,
}

pub enum Signal {
    /// The text has ended, or a block of it that may be the last.
    Finished,
    Failed,
    /// One more of these has been used.
    Used(Item),
    /// One in a list that may repeat what earlier events told of.
    Listed(Item),
    /// One that was told of, or is listed, is of a kind that is not billed.
    NotUsed(Item),
    NotListed(Item),
    /// However many searches the model makes, its provider bills one.
    BillsOneSearch,
}

impl SelectedField for RequestField {
    fn captures(&self) -> bool {
        !matches!(self, Self::Media)
    }
}

impl SelectedField for AnswerField {
    fn captures(&self) -> bool {
        matches!(self, Self::Usage(_) | Self::Error)
    }
}

/// Reads a reason for ending that most formats have.
fn finish_reason(reason: &str) -> Option<Signal> {
    match reason {
        "" => None,
        "error" | "ERROR" => Some(Signal::Failed),
        _ => Some(Signal::Finished),
    }
}

/// Reads a count that stands alone, as does the next.
fn input(tokens: &Value) -> Option<Report> {
    Some(Report { input: Some(count(tokens, "")?), ..Report::default() })
}

fn output(tokens: &Value) -> Option<Report> {
    Some(Report { output: Some(count(tokens, "")?), ..Report::default() })
}

//! Finding the usage, and measuring the generated text, in JSON that arrives in arbitrary pieces.
//!
//! It is a tokenizer with a fixed amount of state, and keeps none of the input. It knows where it
//! is in the document, so `"usage"` in generated text or in a tool's arguments fools it not at all.

use super::report::{COUNT_MAX, Count, Report};

/// Names deeper than this decide nothing, except through the ones above them.
const DEPTH_KEPT: usize = 4;
const NAME_BYTES_MAX: usize = 32;

/// What a member's name means here.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Name {
    #[default]
    Other,
    Usage,
    /// Wraps the usage in some stream events.
    Envelope,
    InputDetails,
    Count(Count),
    Choices,
    Delta,
    Text,
}

fn name_of(word: &[u8]) -> Name {
    match word {
        b"usage" => Name::Usage,
        b"response" | b"message" | b"x_groq" => Name::Envelope,
        b"prompt_tokens_details" | b"input_tokens_details" => Name::InputDetails,
        b"prompt_tokens" | b"input_tokens" => Name::Count(Count::Input),
        b"cached_tokens" | b"prompt_cache_hit_tokens" => Name::Count(Count::CachedPart),
        b"cache_read_input_tokens" => Name::Count(Count::CacheRead),
        b"cache_creation_input_tokens" => Name::Count(Count::CacheWrite),
        b"completion_tokens" | b"output_tokens" => Name::Count(Count::Output),
        b"total_tokens" => Name::Count(Count::Total),
        b"choices" => Name::Choices,
        b"delta" => Name::Delta,
        b"content" | b"text" | b"refusal" | b"arguments" | b"partial_json" | b"thinking"
        | b"reasoning" | b"reasoning_content" => Name::Text,
        _ => Name::Other,
    }
}

#[derive(Clone, Copy, Default)]
enum Within {
    #[default]
    Structure,
    String,
    Escape,
    Number(Count, u64),
}

/// What one JSON document has shown so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Findings {
    /// Only from `usage` objects that have closed.
    pub report: Report,
    pub text_bytes: u64,
}

#[derive(Default)]
pub struct JsonScan {
    /// An event of a stream, where only deltas are new text: other events repeat it.
    is_event: bool,
    within: Within,
    depth: usize,
    /// The name under which each open object or array sits, from the root's children down.
    path: [Name; DEPTH_KEPT],
    /// The name of the member whose value comes next.
    name: Name,
    word: [u8; NAME_BYTES_MAX],
    word_bytes: usize,
    open_report: Report,
    pub findings: Findings,
}

impl JsonScan {
    pub fn of_event() -> Self {
        Self { is_event: true, ..Self::default() }
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = match self.within {
                Within::Structure => {
                    self.structure(byte);
                    rest
                }
                Within::String => self.string(bytes),
                Within::Escape => {
                    self.within = Within::String;
                    // No name of interest has an escape.
                    self.extend_word(b"\\");
                    rest
                }
                Within::Number(count, value) if byte.is_ascii_digit() => {
                    self.within =
                        Within::Number(count, (value * 10 + u64::from(byte - b'0')).min(COUNT_MAX));
                    rest
                }
                Within::Number(count, value) => {
                    self.open_report.note(count, value);
                    (self.within, self.name) = (Within::Structure, Name::Other);
                    bytes
                }
            };
        }
    }

    fn structure(&mut self, byte: u8) {
        match byte {
            b'"' => (self.within, self.word_bytes) = (Within::String, 0),
            b':' => self.name = self.word.get(..self.word_bytes).map_or(Name::Other, name_of),
            b'{' | b'[' => {
                if let Some(slot) =
                    self.depth.checked_sub(1).and_then(|parent| self.path.get_mut(parent))
                {
                    *slot = self.name;
                }
                (self.depth, self.name) = (self.depth + 1, Name::Other);
            }
            b'}' | b']' => {
                if self.below_usage() == Some(&[]) {
                    self.findings.report.merge(std::mem::take(&mut self.open_report));
                }
                (self.depth, self.name) = (self.depth.saturating_sub(1), Name::Other);
            }
            b',' | b'-' => self.name = Name::Other,
            b'0'..=b'9' => match (self.name, self.below_usage()) {
                (Name::Count(count), Some([]))
                | (Name::Count(count @ Count::CachedPart), Some([Name::InputDetails])) => {
                    self.within = Within::Number(count, u64::from(byte - b'0'));
                }
                _ => {}
            },
            _ => {}
        }
    }

    /// Takes the rest of a string, or as much as has come, and returns what follows.
    fn string<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let (text, rest) =
            bytes.split_at(memchr::memchr2(b'"', b'\\', bytes).unwrap_or(bytes.len()));
        self.extend_word(text);
        let Some((&end, rest)) = rest.split_first() else { return rest };
        self.within = if end == b'"' { Within::Structure } else { Within::Escape };
        rest
    }

    fn extend_word(&mut self, text: &[u8]) {
        if self.is_generated_text() {
            self.findings.text_bytes += text.len() as u64;
        }
        let end = self.word_bytes.saturating_add(text.len());
        if let Some(room) = self.word.get_mut(self.word_bytes..end) {
            room.copy_from_slice(text);
        }
        self.word_bytes = end;
    }

    fn is_generated_text(&self) -> bool {
        match self.name {
            Name::Delta => true,
            Name::Text => {
                !self.is_event
                    || (self.depth > 1 && matches!(self.path[0], Name::Delta | Name::Choices))
            }
            _ => false,
        }
    }

    /// The path from the usage object down, when inside it.
    fn below_usage(&self) -> Option<&[Name]> {
        match self.path.get(..self.depth.checked_sub(1)?)? {
            [Name::Usage, below @ ..] | [Name::Envelope, Name::Usage, below @ ..] => Some(below),
            _ => None,
        }
    }
}

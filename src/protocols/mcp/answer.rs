//! Watching a server's answer go by, as JSON or as events, in a bounded amount of memory.

use once_cell::sync::Lazy;

use crate::protocols::selector::{Found, JsonScanner, SelectedField, Selector};

/// Enough of a line to tell its field.
const LINE_BYTES_KEPT: usize = 8;
/// More of a message than its `jsonrpc`, `id` and `method` take.
const PREAMBLE_BYTES: usize = 96;

#[derive(Clone, Copy)]
enum Field {
    Id,
    Method,
    Error,
    IsError,
    ResultType,
    /// Of revision 2025-11-25.
    NestedTaskId,
    TaskId,
}

impl SelectedField for Field {
    fn captures(&self) -> bool {
        true
    }
}

static FIELDS: Lazy<Selector<Field>> = Lazy::new(|| {
    Selector::new([
        ("id", Field::Id),
        ("method", Field::Method),
        ("error", Field::Error),
        ("result.isError", Field::IsError),
        ("result.resultType", Field::ResultType),
        ("result.task.taskId", Field::NestedTaskId),
        ("result.taskId", Field::TaskId),
    ])
});

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Result,
    /// The result is to be collected under this id.
    Task(String),
    /// An error, a failed tool, or a request for more input.
    NoResult,
}

impl Verdict {
    /// For the `result` of a response that has been parsed.
    pub fn of_result(result: &serde_json::Value) -> Self {
        let mut watch = AnswerWatch::new(false);
        watch.feed(format!(r#"{{"id":0,"result":{result}}}"#).as_bytes());
        watch.verdict.unwrap_or(Self::NoResult)
    }
}

/// What has been seen of the message that is open.
#[derive(Default)]
struct Document {
    bytes: usize,
    id: Option<Vec<u8>>,
    has_method: bool,
    has_no_result: bool,
    is_task: bool,
    task_id: Option<String>,
}

pub struct AnswerWatch {
    /// Set once the response to the request has passed whole.
    pub verdict: Option<Verdict>,
    /// That response's id, as JSON.
    pub id: Option<Vec<u8>>,
    /// An event had an id, so the caller can ask for the rest of the stream elsewhere.
    pub is_resumable: bool,
    is_event_stream: bool,
    line: [u8; LINE_BYTES_KEPT],
    line_bytes: usize,
    json: JsonScanner<Field>,
    document: Document,
}

impl AnswerWatch {
    pub fn new(is_event_stream: bool) -> Self {
        let (line, json) = ([0; LINE_BYTES_KEPT], JsonScanner::new(&FIELDS));
        let document = Document::default();
        Self {
            verdict: None,
            id: None,
            is_resumable: false,
            is_event_stream,
            line,
            line_bytes: 0,
            json,
            document,
        }
    }

    /// Whether a part of what looks like a result has passed.
    pub fn is_in_result(&self) -> bool {
        let Document { bytes, has_method, has_no_result, .. } = self.document;
        self.verdict.is_none() && bytes > PREAMBLE_BYTES && !has_method && !has_no_result
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        if !self.is_event_stream {
            return self.feed_json(bytes);
        }
        while let Some((&byte, rest)) = bytes.split_first() {
            let line = &self.line[..self.line_bytes];
            let (is_data, is_id) = (line == b"data:", line == b"id:");
            bytes = if matches!(byte, b'\r' | b'\n') {
                self.line_bytes = 0;
                rest
            } else if is_data || is_id || self.line_bytes == LINE_BYTES_KEPT {
                let (value, rest) =
                    bytes.split_at(memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len()));
                self.is_resumable |= is_id;
                if is_data {
                    self.feed_json(value);
                }
                rest
            } else {
                // A byte-order mark is no part of the first field's name.
                self.line[self.line_bytes] = byte;
                self.line_bytes += usize::from(byte.is_ascii());
                rest
            };
        }
    }

    fn feed_json(&mut self, bytes: &[u8]) {
        let Self { json, document, verdict, id, .. } = self;
        document.bytes += bytes.len();
        json.feed(bytes, &mut |found| match found {
            Found::Json(&[field], value) if value != b"null" => document.note(field, value),
            Found::DocumentEnd => {
                let ended = std::mem::take(document);
                if verdict.is_none() {
                    (*id, *verdict) = (ended.id.clone(), ended.verdict());
                }
            }
            _ => {}
        });
    }
}

impl Document {
    fn note(&mut self, field: Field, value: &[u8]) {
        match field {
            Field::Id => self.id = Some(value.into()),
            Field::Method => self.has_method = true,
            Field::Error => self.has_no_result = true,
            Field::IsError => self.has_no_result |= value == b"true",
            Field::ResultType if value == br#""task""# => self.is_task = true,
            Field::ResultType => self.has_no_result |= value == br#""input_required""#,
            Field::NestedTaskId => {
                (self.is_task, self.task_id) = (true, serde_json::from_slice(value).ok())
            }
            Field::TaskId => {
                self.task_id = self.task_id.take().or(serde_json::from_slice(value).ok())
            }
        }
    }

    /// `None` for a notification, or a request of the server's own.
    fn verdict(self) -> Option<Verdict> {
        match self.task_id.filter(|_| self.is_task) {
            _ if self.has_method => None,
            _ if self.has_no_result => Some(Verdict::NoResult),
            Some(id) => Some(Verdict::Task(id)),
            None => self.id.map(|_| Verdict::Result),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_is_the_same_however_the_answer_is_split() {
        let task = || Some(Verdict::Task("t".into()));
        for (message, expected) in [
            (
                r#"{"id":1,"result":{"content":[{"text":"\"isError\":true"}],"structuredContent":{"isError":true}}}"#,
                Some(Verdict::Result),
            ),
            (
                r#"{"result":{"isError":false,"taskId":"t"},"error":null,"id":"a"}"#,
                Some(Verdict::Result),
            ),
            (r#"{"id":1,"result":{"content":[], "isError" : true}}"#, Some(Verdict::NoResult)),
            (r#"{"id":null,"error":{"code":-1}}"#, Some(Verdict::NoResult)),
            (r#"{"id":1,"result":{"resultType":"input_required"}}"#, Some(Verdict::NoResult)),
            (r#"{"id":1,"result":{"task":{"taskId":"t"}}}"#, task()),
            (r#"{"id":1,"result":{"taskId":"t","resultType":"task"}}"#, task()),
            (r#"{"id":1,"method":"elicitation/create","params":{"result":{}}}"#, None),
        ] {
            let events = format!(
                "id: 1\r\ndata:\r\n\r\n: data: {{\ndata: {{\"method\":\"m\"}}\n\nevent: message\ndata: {message}\n\n"
            );
            for (is_event_stream, body) in [(false, message), (true, &events)] {
                for size in [1, 7, 1000] {
                    let mut watch = AnswerWatch::new(is_event_stream);
                    body.as_bytes().chunks(size).for_each(|piece| watch.feed(piece));
                    assert_eq!(
                        (&watch.verdict, watch.is_resumable),
                        (&expected, is_event_stream),
                        "{body}"
                    );
                }
            }
        }
    }
}

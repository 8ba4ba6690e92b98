//! Server-sent events: reading the provider's, split at any byte, and writing ours.

use serde_json::Value;

#[derive(Default)]
pub struct Reader {
    line: Vec<u8>,
    data: Vec<u8>,
    after_carriage_return: bool,
}

impl Reader {
    /// The data of each event that `bytes` completes.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let mut events = Vec::new();
        for &byte in bytes {
            let second_half =
                std::mem::replace(&mut self.after_carriage_return, byte == b'\r') && byte == b'\n';
            match byte {
                _ if second_half => {}
                b'\r' | b'\n' if self.line.is_empty() => {
                    events.push(std::mem::take(&mut self.data))
                }
                b'\r' | b'\n' => {
                    let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
                    if let Some(data) = line.strip_prefix(b"data:") {
                        self.data.extend(data);
                        self.data.push(b'\n');
                    }
                    self.line.clear();
                }
                _ => self.line.push(byte),
            }
        }
        events.retain(|data| !data.trim_ascii().is_empty());
        events
    }

    pub fn held_bytes(&self) -> usize {
        self.line.len() + self.data.len()
    }
}

/// Writes nothing unless the caller asked for a stream.
pub struct Writer {
    pub enabled: bool,
    pub bytes: Vec<u8>,
    sequence_number: u64,
}

impl Writer {
    pub fn new(enabled: bool) -> Self {
        Self { enabled, bytes: Vec::new(), sequence_number: 0 }
    }

    /// Takes back the last event, which began at `mark`.
    pub fn rewind(&mut self, mark: usize) {
        self.bytes.truncate(mark);
        self.sequence_number = self.sequence_number.saturating_sub(1);
    }

    /// `kind` is what follows `response.`.
    pub fn emit(&mut self, kind: &str, fields: impl FnOnce() -> Value) {
        if self.enabled {
            let mut event = fields();
            (event["type"], event["sequence_number"]) =
                (format!("response.{kind}").into(), self.sequence_number.into());
            self.bytes.extend(format!("event: response.{kind}\ndata: {event}\n\n").bytes());
            self.sequence_number += 1;
        }
    }
}

//! One call, as the caller, the upstream and the model all see it.

use super::dice::Dice;
use super::prices::LISTED_TOOL;
use super::text;
use crate::support::json;

const REQUEST_ID_BYTES_MAX: usize = 128;
const TOOL_NAME_BYTES_MAX: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Get,
    Post,
    Upload,
    Stream,
    Free,
    Signed,
    WebSocket,
    Chat,
    ChatStream,
    Bridge,
    BridgeStream,
    Tool,
    ToolStream,
    RestTool,
    Authrep,
    Report,
}

impl Kind {
    pub const ALL: [Self; 16] = [
        Self::Get,
        Self::Post,
        Self::Upload,
        Self::Stream,
        Self::Free,
        Self::Signed,
        Self::WebSocket,
        Self::Chat,
        Self::ChatStream,
        Self::Bridge,
        Self::BridgeStream,
        Self::Tool,
        Self::ToolStream,
        Self::RestTool,
        Self::Authrep,
        Self::Report,
    ];
    pub const METERED: [Self; 4] = [Self::Chat, Self::ChatStream, Self::Bridge, Self::BridgeStream];
    pub const STREAMED: [Self; 5] =
        [Self::Stream, Self::WebSocket, Self::ChatStream, Self::BridgeStream, Self::ToolStream];

    pub fn has_upstream(self) -> bool {
        !matches!(self, Self::Authrep | Self::Report)
    }
}

/// Where the upstream waits to be told how the call ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pause {
    BeforeHead,
    AfterHead,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Whole,
    /// The upstream answers 500, or a tool says `isError`.
    Failed,
    BrokenOff,
    HungUp,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub number: usize,
    pub node: usize,
    pub account: usize,
    pub key: usize,
    pub kind: Kind,
    pub pause: Pause,
    pub request_id: String,
    /// The body, the prompt and its answer, or the name of the tool.
    pub text: String,
    pub max_tokens: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub hits: i64,
    pub exports: i64,
}

impl Call {
    /// A call that uses no more than it reserves.
    pub fn roll(dice: &mut Dice, number: usize, kind: Kind, payer: (usize, usize)) -> Self {
        let mut request_id = text::header(dice, number, REQUEST_ID_BYTES_MAX);
        if dice.one_in(12) {
            request_id.push('\u{fffd}');
        }
        let mut text = text::any(dice, TOOL_NAME_BYTES_MAX);
        if dice.one_in(6) {
            text = LISTED_TOOL.to_owned();
        }
        let max_tokens = dice.within(1..=600);
        Self {
            number,
            node: 0,
            account: payer.0,
            key: payer.1,
            kind,
            pause: Pause::BeforeHead,
            request_id,
            text,
            max_tokens,
            input_tokens: dice.within(0..=20),
            output_tokens: dice.within(1..=max_tokens),
            hits: dice.within(1..=3),
            exports: dice.within(0..=1),
        }
    }

    /// Its request id, unless the gateway has to replace that.
    pub fn kept_id(&self) -> Option<&str> {
        self.request_id.is_ascii().then_some(&self.request_id)
    }

    /// Its length is a multiple of four, since the docs do not say how an input estimate rounds.
    pub fn chat_body(&self) -> String {
        let mut body = json!({
            "model": "small",
            "max_tokens": self.max_tokens,
            "stream": self.kind == Kind::ChatStream,
            "messages": [{ "role": "user", "content": self.text }],
        })
        .to_string();
        while !body.len().is_multiple_of(4) {
            body.push(' ');
        }
        body
    }
}

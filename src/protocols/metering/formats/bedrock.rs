//! Amazon Bedrock's Converse, unstreamed. Its cache counts are beside the input's.

use serde_json::Value;

use super::AnswerField::{Text, Usage};
use super::Format;
use super::RequestField::{Media, OutputCap};
use crate::protocols::metering::report::{Report, count};

pub const FORMAT: Format = Format {
    request: &[
        ("messages.*.content.*.image|document|video.source.bytes", Media),
        ("inferenceConfig.maxTokens", OutputCap),
    ],
    answer: &[("usage", Usage(usage)), ("output.message.content.*.text", Text)],
    #[cfg(test)]
    samples: SAMPLES,
};

fn usage(usage: &Value) -> Option<Report> {
    Some(Report {
        input: Some(count(usage, "/inputTokens")?),
        cache_read: count(usage, "/cacheReadInputTokens"),
        cache_write: count(usage, "/cacheWriteInputTokens"),
        output: count(usage, "/outputTokens"),
        total: count(usage, "/totalTokens"),
        ..Report::default()
    })
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[(
    r#"{"output":{"message":{"content":[{"text":"Hello"}]}},"stopReason":"end_turn",
        "usage":{"inputTokens":3,"cacheReadInputTokens":900,"cacheWriteInputTokens":40,"outputTokens":7,"totalTokens":950}}"#,
    "input 3, cached_input 900, cache_write 40, output 7",
)];

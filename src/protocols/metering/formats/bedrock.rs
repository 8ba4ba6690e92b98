//! Amazon Bedrock's Converse and `invoke`. Its cache counts are beside the input's.

use http::HeaderMap;
use serde_json::Value;

use super::AnswerField::{Signal, Text, Usage};
use super::RequestField::{Media, OutputCap};
use super::Signal::Listed;
use super::{Format, finish_reason, input, output};
use crate::domain::Item;
use crate::protocols::metering::report::{COUNT_MAX, Report, count, largest};

pub const FORMAT: Format = Format {
    request: &[
        ("messages.*.content.*.image|document|video.source.bytes", Media),
        ("inferenceConfig.maxTokens|max_new_tokens", OutputCap),
        ("textGenerationConfig.maxTokenCount", OutputCap),
        ("max_gen_len", OutputCap),
    ],
    answer: &[
        ("usage", Usage(usage)),
        ("metadata.usage", Usage(usage)),
        ("amazon-bedrock-invocationMetrics", Usage(metrics)),
        ("stopReason", Signal(finish_reason)),
        ("output.message.content.*.text", Text),
        ("delta.reasoningContent.text", Text),
        ("delta.toolUse.input", Text),
        // With `invoke`, each family of models has a format of its own.
        ("contentBlockDelta.delta.text", Text),
        ("generation|outputText", Text),
        ("results.*.outputText", Text),
        ("outputs.*.text", Text),
        ("prompt_token_count|inputTextTokenCount", Usage(input)),
        ("generation_token_count|totalOutputTextTokenCount", Usage(output)),
        ("results.*.tokenCount", Usage(output)),
        ("images.*", Signal(|_| Some(Listed(Item::Image)))),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

/// A whole answer to `invoke` has its counts in its headers, whatever the model.
pub fn report_in(headers: &HeaderMap) -> Option<Report> {
    let count = |name: &str| {
        Some(headers.get(name)?.to_str().ok()?.trim().parse::<u64>().ok()?.min(COUNT_MAX))
    };
    Some(Report {
        input: Some(count("x-amzn-bedrock-input-token-count")?),
        cache_read: count("x-amzn-bedrock-cache-read-input-token-count"),
        cache_write: count("x-amzn-bedrock-cache-write-input-token-count"),
        output: count("x-amzn-bedrock-output-token-count"),
        ..Report::default()
    })
}

fn usage(usage: &Value) -> Option<Report> {
    let mut lifetimes = usage["cacheDetails"].as_array().into_iter().flatten();
    Some(Report {
        input: Some(count(usage, "/inputTokens")?),
        cache_read: largest(usage, &["/cacheReadInputTokens", "/cacheReadInputTokenCount"]),
        cache_write: largest(usage, &["/cacheWriteInputTokens", "/cacheWriteInputTokenCount"]),
        cache_write_1h: lifetimes
            .find(|it| it["ttl"] == "1h")
            .and_then(|it| count(it, "/inputTokens")),
        output: count(usage, "/outputTokens"),
        total: count(usage, "/totalTokens"),
        ..Report::default()
    })
}

fn metrics(metrics: &Value) -> Option<Report> {
    Some(Report {
        input: Some(count(metrics, "/inputTokenCount")?),
        cache_read: count(metrics, "/cacheReadInputTokenCount"),
        cache_write: count(metrics, "/cacheWriteInputTokenCount"),
        output: count(metrics, "/outputTokenCount"),
        ..Report::default()
    })
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"output":{"message":{"content":[{"text":"Hello"}]}},"stopReason":"end_turn",
        "usage":{"inputTokens":3,"cacheReadInputTokens":900,"cacheWriteInputTokens":40,"outputTokens":7,"totalTokens":950}}"#,
        "input 3, cached_input 900, cache_write 40, output 7",
    ),
    (
        r#"{"generation":"Hello","prompt_token_count":9,"generation_token_count":1}"#,
        "input 9, output 1",
    ),
    (
        r#"{"inputTextTokenCount":9,"results":[{"tokenCount":1,"outputText":"Hello"}]}"#,
        "input 9, output 1",
    ),
    // Frames, whose checksums are not read. The second wraps `{"outputText":"Hi"}`.
    (
        "\0\0\0\x2a\0\0\0\0....{\"delta\":{\"text\":\"Hello\"}}....\
         \0\0\0\x38\0\0\0\0....{\"bytes\":\"eyJvdXRwdXRUZXh0IjoiSGkifQ==\"}....",
        "estimate 3",
    ),
    ("\0\0\0\x21\0\0\0\x0f....:exception-type{}....", "failed"),
];

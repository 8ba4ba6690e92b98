//! Anthropic's Messages, whose cache counts are beside the input's and not a part of it.

use serde_json::Value;

use super::AnswerField::{Signal, Text, Usage};
use super::Format;
use super::RequestField::Media;
use super::Signal::{Failed, Finished};
use super::anthropic_counts::counts;
use crate::protocols::metering::report::{Report, tier_name};

pub const FORMAT: Format = Format {
    request: &[
        ("messages.*.content.*.source.data|url|file_id", Media),
        ("messages.*.content.*.content.*.source.data|url|file_id", Media),
    ],
    answer: &[
        ("usage", Usage(usage)),
        ("message.usage", Usage(|it| usage(it).or_else(|| super::chat::usage(it)))),
        ("delta.text|thinking|partial_json", Text),
        ("content.*.text|thinking", Text),
        ("type", Signal(event)),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

fn event(kind: &str) -> Option<super::Signal> {
    match kind {
        "content_block_stop" => Some(Finished),
        "error" => Some(Failed),
        _ => None,
    }
}

fn usage(usage: &Value) -> Option<Report> {
    let foreign =
        ["prompt_tokens", "completion_tokens", "input_tokens_details", "input_token_details"];
    let mut report = counts(usage);
    if report.input.or(report.output).is_none() || foreign.iter().any(|it| !usage[it].is_null()) {
        return None;
    }
    let tier = if usage["speed"] == "fast" { &usage["speed"] } else { &usage["service_tier"] };
    report.service_tier = tier.as_str().and_then(tier_name);
    Some(report)
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"content":[{"type":"tool_use","input":{"usage":{"output_tokens":999}}}],
            "usage":{"input_tokens":30,"cache_read_input_tokens":5,"cache_creation_input_tokens":6,"output_tokens":4.0,"service_tier":"standard",
            "cache_creation":{"ephemeral_5m_input_tokens":2,"ephemeral_1h_input_tokens":4},"server_tool_use":{"web_search_requests":3}}}"#,
        "input 30, cached_input 5, cache_write 6, output 4, cache_write_1h 4, service_tier standard, web_search 3",
    ),
    (
        r#"{"usage":{"input_tokens":2000,"output_tokens":100,"iterations":[{"type":"compaction","input_tokens":150000,"output_tokens":3000},
            {"type":"message","input_tokens":2000,"output_tokens":100}]}}"#,
        "input 152000, output 3100",
    ),
    (
        r#"{"usage":{"input_tokens":7,"output_tokens":2,"iterations":[{"type":"message","input_tokens":7,"output_tokens":0},
            {"type":"fallback_message","input_tokens":7,"output_tokens":2}]}}"#,
        "input 7, output 2",
    ),
    // A relay whose total shows that its input count includes the cache.
    (
        r#"{"usage":{"input_tokens":100,"cache_read_input_tokens":60,"output_tokens":5,"total_tokens":105}}"#,
        "input 40, cached_input 60, output 5",
    ),
    (
        "event: message_start\ndata: {\"message\":{\"usage\":{\"input_tokens\":25,\"output_tokens\":1}}}\n\n\
         data: {\"delta\":{\"type\":\"text_delta\",\"text\":\"Hello\"}}\n\ndata: {\"type\":\"content_block_stop\"}\n\n\
         data: {\"delta\":{\"stop_reason\":\"end_turn\"},\"usage\":{\"input_tokens\":0,\"output_tokens\":15}}\n\n",
        "input 25, output 15",
    ),
    // The last event corrects the first, down to zero.
    (
        "data: {\"message\":{\"usage\":{\"input_tokens\":100000,\"output_tokens\":1}}}\n\n\
         data: {\"usage\":{\"input_tokens\":20,\"cache_read_input_tokens\":99980,\"output_tokens\":100}}\n\n",
        "input 20, cached_input 99980, output 100",
    ),
    (
        "data: {\"message\":{\"usage\":{\"input_tokens\":900,\"output_tokens\":1}}}\n\n\
         data: {\"usage\":{\"input_tokens\":0,\"cache_read_input_tokens\":900,\"output_tokens\":3}}\n\n",
        "cached_input 900, output 3",
    ),
    (
        "data: {\"message\":{\"usage\":{\"input_tokens\":5,\"output_tokens\":1}}}\n\n\
         data: {\"delta\":{\"thinking\":\"Hmm\"}}\n\ndata: {\"type\":\"content_block_stop\"}\n\n",
        "input 5, output 1, estimate 1, awaits_report",
    ),
    (
        "data: {\"message\":{\"usage\":{\"input_tokens\":5}}}\n\ndata: {\"type\":\"error\"}\n\n",
        "input 5, failed",
    ),
];

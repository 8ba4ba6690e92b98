//! OpenAI's Chat Completions, Completions and Embeddings, and the many servers that imitate them.

use serde_json::Value;

use super::AnswerField::{Error, ServiceTier, Signal, Text, Usage};
use super::RequestField::Media;
use super::{Format, finish_reason};
use crate::domain::Item;
use crate::protocols::metering::report::{CacheCounts, Items, Report, count, largest, tier_name};

pub const FORMAT: Format = Format {
    request: &[
        ("messages.*.content.*.image_url|audio_url|video_url|document_url", Media),
        ("messages.*.content.*.image_url|audio_url|video_url.url", Media),
        ("messages.*.content.*.input_audio.data", Media),
        ("messages.*.content.*.file.file_data|file_id", Media),
    ],
    answer: &[
        ("usage", Usage(usage)),
        ("x_groq.usage", Usage(usage)),
        ("service_tier", ServiceTier),
        ("choices.*.text", Text),
        ("choices.*.delta|message.content|refusal|reasoning|reasoning_content", Text),
        ("choices.*.delta|message.content.*.text", Text),
        ("choices.*.delta|message.content.*.thinking.*.text", Text),
        ("choices.*.delta|message.audio.transcript", Text),
        ("choices.*.delta|message.function_call.arguments", Text),
        ("choices.*.delta|message.tool_calls.*.function.arguments", Text),
        ("choices.*.delta|message.tool_calls.*.custom.input", Text),
        ("choices.*.finish_reason", Signal(finish_reason)),
        ("error", Error),
        ("choices.*.error", Error),
        ("x_groq.error", Error),
        ("object", Signal(|kind| (kind == "error").then_some(super::Signal::Failed))),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

/// Also reads Responses' names for the same counts, and Anthropic's, which relays mix in.
pub fn usage(usage: &Value) -> Option<Report> {
    let detail = |names: &[&str]| {
        let all = ["prompt_tokens_details", "input_tokens_details", "input_token_details"];
        all.iter().filter_map(|details| largest(usage.get(details)?, names)).max()
    };
    let output_detail = |name| {
        let all = ["completion_tokens_details", "output_tokens_details"];
        all.iter().filter_map(|details| count(usage.get(details)?, name)).max()
    };
    let read = detail(&["/cached_tokens"])
        .max(largest(usage, &["/prompt_cache_hit_tokens", "/cached_tokens", "/num_cached_tokens"]));
    let write = detail(&[
        "/cache_write_tokens",
        "/cache_creation_tokens",
        "/cache_creation_input_tokens",
        "/cached_creation_tokens",
    ]);
    let foreign = super::anthropic_counts::counts(usage);
    let report = Report {
        input: count(usage, "/prompt_tokens").max(foreign.input),
        output: count(usage, "/completion_tokens").max(foreign.output),
        cache_read: read.max(foreign.cache_read),
        cache_write: write.max(foreign.cache_write),
        cache: match (read.max(count(usage, "/prompt_tokens")), write) {
            (_, Some(1..)) => CacheCounts::Overlapping,
            (Some(1..), _) => CacheCounts::WithinInput,
            _ => CacheCounts::BesideInput,
        },
        reasoning: output_detail("/reasoning_tokens").max(count(usage, "/reasoning_tokens")),
        audio_input: detail(&["/audio_tokens"]),
        audio_output: output_detail("/audio_tokens"),
        service_tier: usage["service_tier"].as_str().and_then(tier_name),
        items: foreign.items.max(Items::of([
            (Item::AudioSecond, largest(usage, &["/seconds", "/prompt_audio_seconds"])),
            // xAI also bills the pages that a search opens, and counts them here.
            (Item::WebSearch, count(usage, "/server_side_tool_usage_details/web_search_calls")),
        ])),
        ..foreign
    };
    (report.has_tokens() || usage["seconds"].is_number()).then_some(report)
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"usage":{"prompt_tokens":30,"completion_tokens":7,"prompt_tokens_details":{"cached_tokens":10},
            "completion_tokens_details":{"cached_tokens":99}},"choices":[{"message":{"content":"\"usage\":{\\"}}]}"#,
        "input 20, cached_input 10, output 7",
    ),
    (r#" {"data":[{"embedding":[0.1,-2e-3]}],"usage":{"total_tokens":8}}"#, "input 8"),
    (r#"{"usage":{"prompt_tokens":0,"total_tokens":8}}"#, "input 8"),
    (r#"{"choices":[{"text":"Hello"}],"usage":{"prompt_tokens":0,"completion_tokens":0}}"#, ""),
    // Reasoning that is in the total and nowhere else.
    (
        r#"{"usage":{"prompt_tokens":32,"completion_tokens":9,"total_tokens":135}}"#,
        "input 32, output 103",
    ),
    (
        r#"{"usage":{"prompt_tokens":50,"completion_tokens":9,"total_tokens":99,"prompt_tokens_details":{"cached_tokens":20},
            "completion_tokens_details":{"reasoning_tokens":40}}}"#,
        "input 30, cached_input 20, output 49",
    ),
    // The same cache counts: both in the prompt, only reads in it, and neither.
    (
        r#"{"usage":{"prompt_tokens":100,"completion_tokens":5,"total_tokens":105,"prompt_tokens_details":{"cached_tokens":20,"cache_write_tokens":30}}}"#,
        "input 50, cached_input 20, cache_write 30, output 5",
    ),
    (
        r#"{"usage":{"prompt_tokens":100,"completion_tokens":5,"total_tokens":135,"prompt_tokens_details":{"cached_tokens":20},
            "cache_read_input_tokens":20,"cache_creation_input_tokens":30}}"#,
        "input 80, cached_input 20, cache_write 30, output 5",
    ),
    (
        r#"{"usage":{"prompt_tokens":100,"completion_tokens":5,"total_tokens":155,"prompt_tokens_details":{"cached_tokens":20,"cache_write_tokens":30}}}"#,
        "input 100, cached_input 20, cache_write 30, output 5",
    ),
    (
        r#"{"usage":{"prompt_tokens":100,"completion_tokens":5,"total_tokens":105,"cache_read_input_tokens":20,"cache_creation_input_tokens":30}}"#,
        "input 50, cached_input 20, cache_write 30, output 5",
    ),
    // A total that leaves out cache counts which cannot be in the prompt.
    (
        r#"{"usage":{"prompt_tokens":4,"completion_tokens":5,"total_tokens":9,"cache_read_input_tokens":900}}"#,
        "input 4, cached_input 900, output 5",
    ),
    (
        r#"{"usage":{"prompt_tokens":100,"completion_tokens":5,"total_tokens":105,"prompt_tokens_details":{"cached_tokens":90,"cache_write_tokens":90}}}"#,
        "cached_input 90, cache_write 10, output 5",
    ),
    (
        r#"{"usage":{"prompt_tokens":9,"completion_tokens":2,"input_tokens":0,"output_tokens":0,"prompt_cache_hit_tokens":4}}"#,
        "input 5, cached_input 4, output 2",
    ),
    (
        r#"{"service_tier":"priority","usage":{"prompt_tokens":90,"completion_tokens":50,"prompt_tokens_details":{"audio_tokens":60},
            "completion_tokens_details":{"audio_tokens":40}}}"#,
        "input 90, output 50, audio_input 60, audio_output 40, service_tier priority",
    ),
    (
        "\u{feff}: \"{ a comment\r\n\r\ndata: {\"choices\":[{\"delta\":{\"content\":\"Hi\"}}],\"usage\":null}\r\n\r\n\
         data: {\"usage\":\r\ndata: {\"prompt_tokens\":9,\"completion_tokens\":2}}\r\n\r\ndata: [DONE]\r\n\r\n",
        "input 9, output 2",
    ),
    (
        "data: {\"x_groq\":{\"usage\":{\"prompt_tokens\":3,\"completion_tokens\":4}}}\n\n",
        "input 3, output 4",
    ),
    (
        "data: {\"choices\":[{\"delta\":{\"role\":\"assistant\",\"content\":\"Hello\"}}],\"error\":null}\n\n\
         data: {\"choices\":[{\"delta\":{},\"finish_reason\":\"stop\"}]}\n\n",
        "estimate 2, awaits_report",
    ),
    // A number that is cut short is no report, and a broken event does not hide the next.
    (
        "data:{\"choices\":[{\"text\":\"Hello\"}]}\n\ndata:{\"usage\":{\"completion_tokens\":1",
        "estimate 2",
    ),
    (
        "data:{\"a\":[\"\n\ndata:{\"usage\":{\"prompt_tokens\":-4,\"completion_tokens\":99999999999999999999999}}\n\n",
        "output 4294967296",
    ),
    (r#"{"error":{"message":"overloaded"}}"#, "failed"),
    (r#"{"object":"error","message":"overloaded"}"#, "failed"),
    (
        "data: {\"choices\":[{\"text\":\"Hi\"}]}\n\nevent: error\ndata: overloaded\n\n",
        "estimate 1, failed",
    ),
    (
        "data: {\"choices\":[{\"delta\":{},\"finish_reason\":\"error\"}]}\n\ndata: [DONE]\n\n",
        "failed",
    ),
    ("data: {\"error\":\"retrying\"}\n\ndata: {\"choices\":[{\"text\":\"Hi\"}]}\n\n", "estimate 1"),
    (r#"{"choices":[{"text":"Hi"}],"usage":{"spent":7}}"#, "estimate 1, strange_usage"),
];

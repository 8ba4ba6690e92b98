//! Cohere's chat, embed and rerank, in both versions. It bills `billed_units`, and not `tokens`.

use serde_json::Value;

use super::AnswerField::{Signal, Text, Usage};
use super::RequestField::Media;
use super::Signal::Finished;
use super::{Format, chat, finish_reason};
use crate::domain::Item;
use crate::protocols::metering::report::{Items, Report, count};

pub const FORMAT: Format = Format {
    request: &[("inputs.*.content.*.image_url.url", Media)],
    answer: &[
        ("usage", Usage(|usage| billed(&usage["billed_units"]))),
        (
            "delta.usage",
            Usage(|usage| billed(&usage["billed_units"]).or_else(|| chat::usage(usage))),
        ),
        ("meta.billed_units", Usage(billed)),
        ("response.meta.billed_units", Usage(billed)),
        ("message.content.*.text|thinking", Text),
        ("delta.message.content.text|thinking", Text),
        ("delta.message.tool_plan", Text),
        ("delta.message.tool_calls.function.arguments", Text),
        ("finish_reason", Signal(finish_reason)),
        ("delta.finish_reason", Signal(finish_reason)),
        (
            "type",
            Signal(|kind| matches!(kind, "content-end" | "tool-call-end").then_some(Finished)),
        ),
    ],
    #[cfg(test)]
    samples: SAMPLES,
};

fn billed(units: &Value) -> Option<Report> {
    let [text, image] = ["/input_tokens", "/image_tokens"].map(|name| count(units, name));
    let report = Report {
        input: text.into_iter().chain(image).reduce(u64::saturating_add),
        output: count(units, "/output_tokens"),
        // Servers that imitate its rerank give only this.
        total: count(units, "/total_tokens"),
        items: Items::of([
            (Item::SearchUnit, count(units, "/search_units")),
            (Item::Image, count(units, "/images")),
        ]),
        ..Report::default()
    };
    (report != Report::default()).then_some(report)
}

#[cfg(test)]
const SAMPLES: &[super::tests::Sample] = &[
    (
        r#"{"finish_reason":"COMPLETE","message":{"content":[{"text":"Hello"}]},
            "usage":{"billed_units":{"input_tokens":5,"output_tokens":2},"tokens":{"input_tokens":71,"output_tokens":4}}}"#,
        "input 5, output 2",
    ),
    (
        "event: content-delta\ndata: {\"delta\":{\"message\":{\"content\":{\"text\":\"Hello\"}}}}\n\ndata: {\"type\":\"content-end\"}\n\n\
         data: {\"delta\":{\"finish_reason\":\"COMPLETE\",\"usage\":{\"billed_units\":{\"input_tokens\":3.0,\"output_tokens\":9.0}}}}\n\n",
        "input 3, output 9",
    ),
    (
        "{\"text\":\"Hello\"}\n{\"finish_reason\":\"COMPLETE\",\"response\":{\"text\":\"Hello\",\"meta\":{\"billed_units\":{\"input_tokens\":3,\"output_tokens\":1}}}}\n",
        "input 3, output 1",
    ),
    (
        r#"{"embeddings":{"float":[[0.5]]},"meta":{"billed_units":{"input_tokens":2,"image_tokens":40}}}"#,
        "input 42",
    ),
    (
        r#"{"results":[{"document":{"text":"not output"}}],"meta":{"billed_units":{"search_units":2}}}"#,
        "search_unit 2",
    ),
    ("data: {\"delta\":{\"finish_reason\":\"ERROR\"}}\n\n", "failed"),
];

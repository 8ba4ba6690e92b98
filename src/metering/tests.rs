//! The scanner on each provider's shapes, split anywhere, and fuzzed against a full JSON parser.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::report::{COUNT_MAX, Count};
use super::scanner::{Scanner, Seen};
use crate::ledger::Tokens;

/// A body, then its input, cached input, cache writes and output, then the output left to estimate.
const SAMPLES: &[(&str, [u64; 4], u64)] = &[
    (
        r#"{"usage":{"prompt_tokens":30,"completion_tokens":7,"prompt_tokens_details":{"cached_tokens":10},
            "completion_tokens_details":{"cached_tokens":99}},"choices":[{"message":{"content":"\"usage\":{\\"}}]}"#,
        [20, 10, 0, 7],
        0,
    ),
    (r#" {"data":[{"embedding":[0.1,-2e-3]}],"usage":{"total_tokens":8}}"#, [8, 0, 0, 0], 0),
    (
        r#"{"usage":{"prompt_tokens":32,"completion_tokens":9,"total_tokens":135}}"#,
        [32, 0, 0, 103],
        0,
    ),
    (
        r#"{"content":[{"type":"tool_use","input":{"usage":{"output_tokens":999}}}],
            "usage":{"input_tokens":3,"cache_read_input_tokens":5,"cache_creation_input_tokens":6,"output_tokens":4.0}}"#,
        [3, 5, 6, 4],
        0,
    ),
    (
        "\u{feff}: \"{ a comment\r\n\r\ndata: {\"choices\":[{\"delta\":{\"content\":\"Hi\"}}],\"usage\":null}\r\n\r\n\
         data: {\"usage\":\r\ndata: {\"prompt_tokens\":9,\"completion_tokens\":2}}\r\n\r\ndata: [DONE]\r\n\r\n",
        [9, 0, 0, 2],
        0,
    ),
    (
        "event: message_start\ndata: {\"message\":{\"usage\":{\"input_tokens\":25,\"output_tokens\":1}}}\n\n\
         data: {\"delta\":{\"type\":\"text_delta\",\"text\":\"Hello\"}}\n\n\
         data: {\"delta\":{\"stop_reason\":\"end_turn\"},\"usage\":{\"input_tokens\":0,\"output_tokens\":15}}\n\n",
        [25, 0, 0, 15],
        0,
    ),
    (
        "data:{\"delta\":\"Hello\"}\r\rdata:{\"text\":\"Hello\",\"part\":{\"text\":\"Hello\"}}\r\r\
         data:{\"response\":{\"usage\":{\"input_tokens\":12,\"input_tokens_details\":{\"cached_tokens\":2},\"output_tokens\":5}}}",
        [10, 2, 0, 5],
        0,
    ),
    // A repeat of the text is not more text, and a number cut short is not a report.
    (
        "data:{\"delta\":\"Hello\"}\n\ndata:{\"text\":\"Hello\"}\n\ndata:{\"usage\":{\"output_tokens\":1",
        [0; 4],
        2,
    ),
    // A broken event does not hide the next one.
    (
        "data:{\"a\":[\"\n\ndata:{\"usage\":{\"prompt_tokens\":-4,\"completion_tokens\":99999999999999999999999}}\n\n",
        [0, 0, 0, COUNT_MAX],
        0,
    ),
];

fn scan<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Seen {
    let mut scanner = Scanner::default();
    pieces.into_iter().for_each(|piece| scanner.feed(piece));
    scanner.seen()
}

#[test]
fn every_shape_is_read_wherever_it_is_split() {
    for &(body, [input, cached_input, cache_write, output], unreported) in SAMPLES {
        let whole = scan([body.as_bytes()]);
        assert_eq!(
            (whole.report.tokens().0, whole.unreported_output),
            (Tokens { input, cached_input, cache_write, output }, unreported),
            "{body}"
        );
        assert_eq!(scan(body.as_bytes().chunks(1)), whole, "{body}");
        for at in 0..body.len() {
            assert_eq!(
                scan(<[_; 2]>::from(body.as_bytes().split_at(at))),
                whole,
                "{body} split at {at}"
            );
        }
    }
}

/// JSON made mostly of the names and characters that could mislead the scanner.
fn treacherous_json() -> impl Strategy<Value = Value> {
    let name = || {
        prop::sample::select(
            &[
                "usage",
                "usage",
                "output_tokens",
                "output_tokens",
                "message",
                "content",
                "x\"",
                "\\",
            ][..],
        )
    };
    let leaf = prop_oneof![
        (0..1000u64).prop_map(Value::from),
        r#"["\\{}:,\[\]\nu]{0,6}"#.prop_map(Value::from),
        name().prop_map(Value::from),
        Just(Value::Null)
    ];
    let object = move |inner: BoxedStrategy<Value>| {
        prop::collection::vec((name(), inner), 0..5).prop_map(Value::from_iter)
    };
    object(leaf.prop_recursive(5, 40, 4, move |inner| prop_oneof![3 => object(inner.clone()), 1 => prop::collection::vec(inner, 0..3).prop_map(Value::from)]).boxed())
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn it_finds_what_a_full_parser_finds(document in treacherous_json(), piece in 1..40usize) {
        let expected = [&document["usage"], &document["message"]["usage"]].map(|usage| usage["output_tokens"].as_u64()).into_iter().max().flatten();
        let spread = format!("{document:#}").replace('\n', "\ndata: ");
        for body in [document.to_string(), format!("data: {spread}\n\ndata: {}\n\n", json!({}))] {
            prop_assert_eq!(scan(body.as_bytes().chunks(piece)).report.get(Count::Output), expected, "{}", body);
        }
    }

    #[test]
    fn damaged_bodies_read_the_same_however_they_are_split(
        sample in prop::sample::select(SAMPLES),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), prop::sample::select(&b"\"\\{}[]:,\r\n0"[..])]), 0..12),
        piece in 1..40usize,
    ) {
        let mut body = sample.0.as_bytes().to_vec();
        damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut body) = byte);
        prop_assert_eq!(scan(body.chunks(piece)), scan([&body[..]]));
    }
}

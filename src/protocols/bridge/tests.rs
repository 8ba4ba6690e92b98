use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::base::clock::Timestamp;
use crate::domain::Tokens;

fn deltas() -> impl Strategy<Value = Vec<Value>> {
    let text = || "[a-z\"\\\\\né☃ ]{1,6}";
    let call = |(index, arguments): (u8, String)| json!({ "tool_calls": [{ "index": index, "id": format!("c{index}"), "function": { "name": "f", "arguments": arguments } }] });
    let delta = prop_oneof![
        text().prop_map(|it| json!({ "content": it })),
        text().prop_map(|it| json!({ "reasoning_content": it })),
        (0..3u8, text()).prop_map(call),
    ];
    prop::collection::vec(delta, 0..12)
}

fn provider_stream(deltas: &[Value], line_end: &str) -> Vec<u8> {
    let chunks = deltas.iter().map(|delta| json!({ "choices": [{ "delta": delta }] }).to_string());
    let last = [
        json!({ "choices": [{ "delta": {}, "finish_reason": "stop" }] }).to_string(),
        "[DONE]".into(),
    ];
    chunks
        .chain(last)
        .flat_map(|data| format!(": ping{line_end}data: {data}{line_end}{line_end}").into_bytes())
        .collect()
}

fn translate<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Value> {
    let request = Request::read(br#"{"model":"m","input":"hi","stream":true}"#, false).unwrap();
    let mut translator = Translator::with_id(request, "resp_0", Timestamp(0));
    translator.begin("text/event-stream").unwrap();
    let fed = pieces.into_iter().try_for_each(|piece| translator.feed(piece));
    if let Err(failure) = fed.and_then(|()| translator.finish(Tokens::default())) {
        translator.fail(&failure);
    }
    let text = String::from_utf8(translator.take_bytes().unwrap().into()).unwrap();
    text.lines()
        .filter_map(|line| line.strip_prefix("data: "))
        .map(|data| serde_json::from_str(data).unwrap())
        .collect()
}

/// Events are numbered, and each item is added, gets its deltas, is done, and is then in the response.
fn assert_well_formed(events: &[Value]) {
    assert!(events.iter().enumerate().all(|(number, event)| event["sequence_number"] == number));
    let output = events.last().unwrap()["response"]["output"].as_array().unwrap();
    for (position, item) in output.iter().enumerate() {
        let own: Vec<_> = events.iter().filter(|event| event["output_index"] == position).collect();
        assert_eq!(own[0]["type"], "response.output_item.added");
        assert_eq!(
            (&own[own.len() - 1]["type"], &own[own.len() - 1]["item"]),
            (&json!("response.output_item.done"), item)
        );
        let told: String = own.iter().filter_map(|event| event["delta"].as_str()).collect();
        assert_eq!(item.get("arguments").unwrap_or(&item["content"][0]["text"]), &told);
    }
}

proptest! {
    #![proptest_config(crate::base::fuzzing::seeded(128))]

    #[test]
    fn fuzz_where_a_stream_is_split_changes_nothing(
        deltas in deltas(),
        line_end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
        cuts in prop::collection::vec(any::<prop::sample::Index>(), 0..40),
    ) {
        let stream = provider_stream(&deltas, line_end);
        let mut cuts: Vec<_> = cuts.iter().map(|cut| cut.index(stream.len())).chain([0, stream.len()]).collect();
        cuts.sort_unstable();
        let events = translate(cuts.windows(2).map(|cut| &stream[cut[0]..cut[1]]));
        prop_assert_eq!(&events, &translate([&stream[..]]));
        prop_assert_eq!(&events[events.len() - 1]["type"], "response.completed");
        assert_well_formed(&events);
        let said: String = deltas.iter().filter_map(|delta| delta["content"].as_str()).collect();
        let heard = events.iter().filter(|event| event["type"] == "response.output_text.delta");
        prop_assert_eq!(heard.filter_map(|event| event["delta"].as_str()).collect::<String>(), said);
    }

    #[test]
    fn fuzz_a_damaged_stream_is_translated_into_a_well_formed_one(
        stream in deltas().prop_flat_map(|it| crate::base::fuzzing::damaged(vec![provider_stream(&it, "\n")])),
    ) {
        assert_well_formed(&translate([&stream[..]]));
    }

    #[test]
    fn a_stream_that_ends_early_fails_in_good_order(deltas in deltas(), cut in any::<prop::sample::Index>()) {
        let stream = provider_stream(&deltas, "\n");
        let finish_at = memchr::memmem::find(&stream, b"finish_reason").unwrap();
        let events = translate([&stream[..cut.index(finish_at)]]);
        prop_assert_eq!(&events[events.len() - 1]["type"], "response.failed");
        assert_well_formed(&events);
    }
}

#[test]
fn too_much_output_is_cut_short_and_still_sold() {
    let calls: Vec<_> =
        (0..1100).map(|index| json!({ "index": index, "function": { "name": "f" } })).collect();
    let events = translate([&provider_stream(&[json!({ "tool_calls": calls })], "\n")[..]]);
    let response = &events[events.len() - 1]["response"];
    assert_eq!(
        (&response["status"], response["output"].as_array().unwrap().len()),
        (&json!("incomplete"), 1024)
    );
}

#[test]
fn values_are_limited_and_text_does_not_count() {
    let with = |input: Value| {
        Request::read(json!({ "model": "m", "input": input }).to_string().as_bytes(), false)
    };
    assert!(with("\\\",[".repeat(VALUES_MAX).into()).is_ok());
    assert_eq!(with(vec![0; VALUES_MAX].into()).err().unwrap().reason, Reason::BodyTooLarge);
}

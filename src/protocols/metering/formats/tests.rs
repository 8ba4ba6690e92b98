//! Every format's samples, split anywhere, and damaged.

use proptest::prelude::*;

use super::{ANSWER_FIELDS, FORMATS, REQUEST_FIELDS};
use crate::protocols::decoder::Scan;
use crate::protocols::metering::scanner::Scanner;
use crate::protocols::metering::seen::Seen;
use crate::protocols::selector::CAPTURE_BYTES_MAX;

/// An answer's body, and all that is read from it and is not zero, as [`describe`] writes it.
pub type Sample = (&'static str, &'static str);

fn samples() -> Vec<Sample> {
    FORMATS.iter().flat_map(|format| format.samples).copied().collect()
}

fn scan<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Seen {
    let mut scanner = Scanner::default();
    pieces.into_iter().for_each(|piece| scanner.feed(piece));
    scanner.seen()
}

fn describe(seen: &Seen) -> String {
    let (usage, _) = seen.report.usage();
    let mut counts = serde_json::json!(usage.tokens).as_object().unwrap().clone();
    counts.extend(usage.itemize());
    counts.insert("estimate".into(), seen.unreported_output.into());
    let counts = counts.into_iter().filter(|(_, count)| *count != 0);
    let counts = counts.map(|(name, count)| format!("{name} {count}").replace('"', ""));
    let flags = [
        ("awaits_report", seen.awaits_report),
        ("failed", seen.failed),
        ("strange_usage", seen.has_strange_usage),
    ];
    let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.into());
    counts.chain(flags).collect::<Vec<_>>().join(", ")
}

#[test]
fn every_sample_is_read_wherever_it_is_split() {
    for (body, expected) in samples() {
        let whole = scan([body.as_bytes()]);
        assert_eq!(describe(&whole), expected, "{body}");
        assert_eq!(scan(body.as_bytes().chunks(1)), whole, "{body}");
        for at in 0..body.len() {
            let halves = <[_; 2]>::from(body.as_bytes().split_at(at));
            assert_eq!(scan(halves), whole, "{body} split at {at}");
        }
    }
}

#[test]
fn no_format_hides_anothers_path() {
    assert!(!ANSWER_FIELDS.has_hidden_path() && !REQUEST_FIELDS.has_hidden_path());
}

#[test]
fn a_usage_object_that_is_too_large_to_keep_is_strange() {
    let body =
        format!(r#"{{"usage":{{"total_tokens":1,"a":"{}"}}}}"#, "x".repeat(CAPTURE_BYTES_MAX));
    assert_eq!(describe(&scan([body.as_bytes()])), "strange_usage");
}

mod fuzz {
    use super::*;
    use crate::protocols::metering::report::{CacheCounts, Report};

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(2000))]

        #[test]
        fn damaged_answers_read_the_same_however_they_are_split(
            body in crate::base::fuzzing::damaged(samples().into_iter().map(|(body, _)| body.into()).collect()),
            piece in 1..40usize,
        ) {
            let whole = scan([&body[..]]);
            prop_assert_eq!(describe(&scan(body.chunks(piece))), describe(&whole));
            prop_assert_eq!(scan(body.chunks(piece)), whole);
        }

        #[test]
        fn with_a_true_total_no_token_is_counted_twice_or_lost(
            [fresh, read, write, output] in [0..50u64, 0..50u64, 0..50u64, 0..50u64],
            [has_reads, has_writes]: [bool; 2],
            cache in prop::sample::select(&[CacheCounts::BesideInput, CacheCounts::WithinInput, CacheCounts::Overlapping][..]),
        ) {
            let report = Report {
                input: Some(fresh + read * u64::from(has_reads) + write * u64::from(has_writes)),
                cache_read: Some(read),
                cache_write: Some(write),
                output: Some(output),
                total: Some(fresh + read + write + output),
                cache,
                ..Report::default()
            };
            let tokens = report.usage().0.tokens;
            prop_assert_eq!([tokens.input, tokens.cached_input, tokens.cache_write, tokens.output], [fresh, read, write, output]);
        }
    }
}

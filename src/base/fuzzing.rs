//! What the property tests share. `make fuzz` runs those with `fuzz` in their path on fresh seeds.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, unless `FUZZ_SEED` asks for others, and then ten times as many.
pub fn seeded(cases: u32) -> Config {
    let fresh = std::env::var("FUZZ_SEED").ok().map(|seed| seed.parse().expect("a number"));
    Config {
        cases: if fresh.is_some() { cases * 10 } else { cases },
        rng_seed: RngSeed::Fixed(fresh.unwrap_or(0x7011_6a7e)),
        failure_persistence: None,
        ..Config::default()
    }
}

/// One of the samples, with bytes changed, inserted, removed, repeated or cut off.
pub fn damaged(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let syntax = prop::sample::select(&b"\"\\{}[]:,;=&%/.-\r\n\t 09"[..]);
    let place = any::<prop::sample::Index>;
    let edit = (0..9u8, place(), place(), prop_oneof![any::<u8>(), syntax]);
    (prop::sample::select(samples), prop::collection::vec(edit, 0..6)).prop_map(
        |(mut bytes, edits)| {
            for (kind, at, other, byte) in edits {
                let [at, other] = [at, other].map(|place| place.index(bytes.len() + 1));
                let span = at.min(other)..at.max(other);
                match kind {
                    0..3 => drop(bytes.splice(at..(at + 1).min(bytes.len()), [byte])),
                    3..6 => bytes.insert(at, byte),
                    6 => drop(bytes.drain(span)),
                    7 => drop(bytes.splice(at..at, bytes[span].to_vec())),
                    _ => bytes.truncate(at),
                }
            }
            bytes
        },
    )
}

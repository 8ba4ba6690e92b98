//! Sample customers who keep calling, so that the console has something to show.

use std::time::{Duration, Instant};

use crate::base::outbound;

/// Each with its opening credit and its usual pause in milliseconds. The last soon runs out.
pub const CUSTOMERS: [(&str, &str, u64); 3] =
    [("harbour-apps", "2500", 150), ("orchard-labs", "900", 300), ("kite-trial", "1", 3000)];

/// Each path with its share in a hundred.
const MIX: [(&str, u32); 4] =
    [("weather-api/current", 70), ("weather-api/forecast", 26), ("broken-api", 3), ("slow-api", 1)];
const DURATION_MAX: Duration = Duration::from_hours(1);

/// A few calls a second, in a slow wave, on a thread that ends with the process or after an hour.
pub fn start(calls_url: String, key: String, pause_ms: u64) {
    let started = Instant::now();
    std::thread::spawn(move || {
        while started.elapsed() < DURATION_MAX {
            let mut paths = MIX.iter().flat_map(|&(path, share)| (0..share).map(move |_| path));
            let path = paths.nth(rand::random_range(0..100)).unwrap_or_default();
            // Refusals are part of the picture.
            let _ = outbound::agent()
                .get(format!("{calls_url}/{path}"))
                .header("X-Api-Key", &key)
                .call();
            let wave = 1.5 + (started.elapsed().as_secs_f64() / 90.0).sin();
            std::thread::sleep(
                Duration::from_millis(rand::random_range(0..2 * pause_ms)).mul_f64(wave),
            );
        }
    });
}

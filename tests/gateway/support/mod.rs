mod certs;
mod credentials;
mod disk;
mod dns;
mod gateway;
mod http;
mod http2;
mod load;
mod origin;
mod portal;
mod postgres;
mod process;
mod provider;
mod redis;
mod stripe;

use std::time::{Duration, Instant};

pub use certs::*;
pub use credentials::*;
pub use disk::*;
pub use dns::*;
pub use gateway::*;
pub use http::*;
pub use http2::*;
pub use load::*;
pub use origin::*;
pub use portal::*;
pub use postgres::*;
pub use process::*;
pub use provider::*;
pub use redis::*;
pub use serde_json::{Value, json};
pub use stripe::*;

/// Only a failing test ever waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Runs `work` on `count` threads that all start at the same moment.
pub fn race<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&std::sync::Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let racer = |index| {
            scope.spawn(move || {
                start.wait();
                work(index)
            })
        };
        let threads: Vec<_> = (0..count).map(racer).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn unix_now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub fn hmac_sha256(key: &[u8], message: &[u8]) -> Vec<u8> {
    let key = openssl::pkey::PKey::hmac(key).unwrap();
    openssl::sign::Signer::new(openssl::hash::MessageDigest::sha256(), &key)
        .unwrap()
        .sign_oneshot_to_vec(message)
        .unwrap()
}

pub fn count<T: PartialEq>(items: &[T], wanted: T) -> usize {
    items.iter().filter(|item| **item == wanted).count()
}

//! Ways for the test suite to move the clock, provoke a panic and shorten journal files in the real binary.
//!
//! They exist only in debug builds, and act only when `TOLLGATE_TEST_HOOKS` is set.

#[cfg(debug_assertions)]
pub fn enabled() -> bool {
    static ENABLED: once_cell::sync::Lazy<bool> =
        once_cell::sync::Lazy::new(|| std::env::var_os("TOLLGATE_TEST_HOOKS").is_some());
    *ENABLED
}

#[cfg(debug_assertions)]
pub fn panic_if_asked(request: &http::HeaderMap, phase: &str) {
    let asked = enabled() && request.get("tollgate-test-panic").is_some_and(|value| value == phase);
    assert!(!asked, "a test asked for a panic in the {phase} phase");
}

#[cfg(not(debug_assertions))]
pub fn panic_if_asked(_request: &http::HeaderMap, _phase: &str) {}

#[cfg(debug_assertions)]
pub fn segment_bytes() -> Option<u64> {
    std::env::var("TOLLGATE_TEST_SEGMENT_BYTES").ok().filter(|_| enabled())?.parse().ok()
}

#[cfg(not(debug_assertions))]
pub fn segment_bytes() -> Option<u64> {
    None
}

//! Tests of the real binary, over loopback sockets. One test binary, so that it is linked once.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod support;

mod admin;
mod admission;
mod cli;
mod clients;
mod configuration;
mod durability;
mod lifecycle;
mod money;
mod names_and_tls;
mod observability;
mod packaging;
mod passthrough;
mod resilience;
mod upstream_failures;

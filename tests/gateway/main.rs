//! Tests of the real binary, over loopback sockets. One test binary, so that it is linked once.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod support;

mod access;
mod admin;
mod admission;
mod billing;
mod bridge;
mod cli;
mod clients;
mod cluster;
mod cluster_outages;
mod cluster_rates;
mod configuration;
mod console;
mod corrections;
mod debts;
mod dialects;
mod durability;
mod free_output;
mod import;
mod jwt;
mod layers;
mod lifecycle;
mod limits;
mod money;
mod names_and_tls;
mod observability;
mod openapi;
mod packaging;
mod passthrough;
mod power_cuts;
mod provider_requests;
mod provider_usage;
mod releases;
mod reports;
mod resilience;
mod routes;
mod sdks;
mod signatures;
mod threescale;
mod tokens;
mod upstream_failures;
mod vaults;
mod webhooks;

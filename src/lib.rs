//! Tollgate, a gateway for people who sell API calls. `docs/architecture.md` is the map.
//!
//! The crate is a program: its only public items are the command line and its allocator.

mod admin;
mod admission;
mod auth;
mod billing;
mod bridge;
mod buffers;
mod catalog;
mod cli;
mod clock;
mod config;
mod demo;
mod downstream;
mod errors;
mod files;
#[cfg(test)]
mod fuzzing;
mod gateway;
mod ids;
mod json;
mod ledger;
mod limit_use;
mod limits;
mod media;
mod metering;
mod observe;
mod outbound;
mod proxy;
mod recycler;
mod request_id;
mod server;
mod soroban;
mod statement;
mod store;
mod test_hooks;
mod text;
mod threescale;
mod upstream;
mod webhook;
mod wire;

pub use cli::run;
pub use recycler::Recycler;

#[cfg(test)]
use fuzzing::{damaged, seeded};

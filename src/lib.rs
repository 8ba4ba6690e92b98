//! Tollgate, a gateway for people who sell API calls. `docs/architecture.md` is the map.
//!
//! The crate is a program: its only public items are the command line and its allocator.

mod admission;
mod api;
mod auth;
mod base;
mod catalog;
mod cli;
mod config;
mod domain;
mod downstream;
mod errors;
mod gateway;
mod incoming;
mod jobs;
mod ledger;
mod limits;
mod observe;
mod payments;
mod protocols;
mod proxy;
mod server;
mod store;
mod subscriptions;
mod upstream;

pub use base::sys::allocator::Recycler;
pub use cli::run;

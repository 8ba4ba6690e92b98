//! The routes that Tollgate answers by itself.

pub mod account;
pub mod admin;
pub mod agents;
pub mod billing;
mod keys;
mod limit_use;
pub mod models;
mod pages;
mod period;
pub mod portal;
pub mod probes;
pub mod resource_metadata;
mod rest;
pub mod stored_responses;
pub mod threescale;
pub mod top_ups;

//! Other people's formats: what paths and bodies mean, and how to talk to payment providers and Stellar.

pub mod bridge;
pub mod conditions;
pub mod counter;
pub mod decoder;
pub mod json_limit;
pub mod mcp;
pub mod metering;
pub mod multipart;
pub mod path;
pub mod pattern;
pub mod payment;
pub mod provider_errors;
mod selector;
pub mod soroban;

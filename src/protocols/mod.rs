//! Other people's formats: what paths and bodies mean, and how to talk to the Stellar network.

pub mod bridge;
pub mod mcp;
pub mod metering;
pub mod path;
mod selector;
pub mod soroban;

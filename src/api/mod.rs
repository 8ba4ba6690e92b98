//! The routes that Tollgate answers by itself.

pub mod account;
pub mod admin;
pub mod billing;
mod limit_use;
mod pages;
mod rest;
pub mod threescale;

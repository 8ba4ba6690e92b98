//! The routes that Tollgate answers by itself.

pub mod account;
pub mod admin;
pub mod billing;
mod keys;
mod limit_use;
mod pages;
pub mod portal;
mod rest;
pub mod threescale;
pub mod top_ups;

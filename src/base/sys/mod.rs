//! All of the program's unsafe code.
#![allow(unsafe_code)]

pub mod allocator;
pub mod tcp;

//! What the admin API and the portal have in common: reading requests, paging, and the error envelope.

pub mod answers;
pub mod envelope;
pub mod export;
pub mod extract;
pub mod paging;
pub mod patch;

pub type Answer<T> = Result<T, crate::errors::Failure>;

//! Small tools that know nothing of Tollgate's business.

pub mod blocking;
pub mod clock;
pub mod files;
#[cfg(test)]
pub mod fuzzing;
pub mod headers;
pub mod ids;
pub mod json;
pub mod media;
pub mod outbound;
pub mod request_id;
pub mod sys;
pub mod test_hooks;
pub mod text;

//! Turning a panic in a hook into a 500 for that one call.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_util::FutureExt;

use crate::errors::{Failure, Reason};

pub fn contain<T>(hook: impl FnOnce() -> pingora::Result<T>) -> pingora::Result<T> {
    catch_unwind(AssertUnwindSafe(hook)).unwrap_or_else(|panic| Err(panicked(&*panic).into()))
}

pub fn contain_async<T>(
    hook: impl Future<Output = Result<T, Failure>>,
) -> impl Future<Output = Result<T, Failure>> {
    AssertUnwindSafe(hook)
        .catch_unwind()
        .map(|outcome| outcome.unwrap_or_else(|panic| Err(panicked(&*panic))))
}

fn panicked(panic: &(dyn Any + Send)) -> Failure {
    let message = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    Failure::from(Reason::Internal)
        .because(format_args!("panicked: {}", message.unwrap_or_default()))
}

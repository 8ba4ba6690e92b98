//! Which routes of a metered API are served, since each is called with the seller's credentials.

use http::Method;
use http::request::Parts;

use crate::catalog::{Api, Candidates, Endpoint};
use crate::config::Unlisted;
use crate::errors::{Failure, Reason};
use crate::protocols::conditions::fit_method;
use crate::protocols::metering::routes::{self, Route};
use crate::protocols::path::Readings;
use crate::protocols::pattern::Fit;

/// `rest` is the part of the path that goes upstream.
pub fn check_listed(
    api: &Api,
    head: &Parts,
    rest: &str,
    endpoint: &Endpoint,
    candidates: &Candidates<'_>,
) -> Result<(), Failure> {
    if api.models.is_empty() || api.unlisted == Some(Unlisted::Pass) {
        return Ok(());
    }
    let mut own = candidates.certain().filter(|it| !it.is_usual());
    let is_served = match &endpoint.upstream_path {
        // The seller chose where it leads, but perhaps not with which method.
        Some(template) => {
            let path = template.example_path();
            route_of(api, head, &path) != Route::Account
                || classify(true, &path) != Route::Inference
                || !endpoint.methods.is_empty()
        }
        None => match route_of(api, head, rest) {
            Route::Inference => true,
            Route::Unknown => api.unlisted.is_none() || own.next().is_some(),
            Route::Account => own.any(|endpoint| opens_account(api, endpoint, head)),
        },
    };
    is_served.then_some(()).ok_or(Reason::RouteUnlisted.into())
}

fn route_of(api: &Api, head: &Parts, path: &str) -> Route {
    let query = head.uri.query().unwrap_or_default();
    let is = |method| fit_method(&[method], &head.method, &head.headers, query) == Fit::Yes;
    // The upstream's own URL may be the whole route.
    let base = api.providers[0].upstream.settings.targets.first().filter(|_| path.len() <= 1);
    let whole = base.map(|target| target.join("", None));
    let path = without_kept_prefix(api, whole.as_deref().unwrap_or(path));
    let changes_a_model =
        || !is(Method::GET) && Readings::of(path).is_some_and(|it| routes::is_of_a_model(&it));
    match classify(is(Method::POST), path) {
        Route::Unknown if changes_a_model() => Route::Account,
        route => route,
    }
}

/// An endpoint covers all below it, but one for `/v1/messages` is not meant to sell its batches.
fn opens_account(api: &Api, endpoint: &Endpoint, head: &Parts) -> bool {
    let path = without_kept_prefix(api, endpoint.path().unwrap_or_default());
    let lists_the_method = !endpoint.methods.is_empty() && head.method != Method::POST;
    classify(true, path) == Route::Account
        || (lists_the_method && path.len() > 1 && route_of(api, head, path) == Route::Account)
}

fn classify(is_post: bool, path: &str) -> Route {
    Readings::of(path).map_or(Route::Account, |path| routes::classify(is_post, &path))
}

fn without_kept_prefix<'a>(api: &Api, path: &'a str) -> &'a str {
    let rest = api.kept_prefix.as_deref().and_then(|prefix| path.strip_prefix(prefix));
    // A prefix such as `/api` can be a part of the route.
    rest.filter(|_| classify(false, path) == Route::Unknown).unwrap_or(path)
}

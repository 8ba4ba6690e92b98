//! Every route of the admin listener.

use std::sync::Arc;

use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::get;
use axum::{Json, Router};
use http::Method;

use super::openapi::{self, Routes};
use super::{
    Admin, accounts, activity, corrections, import, keys, portal, process, reported_usage, support,
    token, usage,
};
use crate::api::pages;
use crate::api::rest::envelope::envelope;
use crate::errors::{Failure, Reason};

const GET: Method = Method::GET;
const PATCH: Method = Method::PATCH;
const POST: Method = Method::POST;

#[rustfmt::skip]
fn guarded() -> Routes {
    Routes::default()
        .add(GET, "/admin/accounts", "List or search accounts", accounts::list)
        .add(POST, "/admin/accounts", "Open an account", accounts::create)
        .add(GET, "/admin/accounts/{id}", "Show an account", accounts::show)
        .add(PATCH, "/admin/accounts/{id}", "Change an account's terms", accounts::update)
        .add(POST, "/admin/accounts/{id}/suspend", "Refuse an account's calls", accounts::set_suspended::<true>)
        .add(POST, "/admin/accounts/{id}/resume", "End a suspension", accounts::set_suspended::<false>)
        .add(POST, "/admin/accounts/{id}/ban", "Refuse one user's calls", accounts::set_banned::<true>)
        .add(POST, "/admin/accounts/{id}/unban", "End a ban", accounts::set_banned::<false>)
        .add(POST, "/admin/accounts/{id}/credits", "Add credit", accounts::credit)
        .add(POST, "/admin/accounts/{id}/usage", "Charge for units that were used outside a call", reported_usage::charge)
        .add(POST, "/admin/accounts/{id}/adjustments", "Correct a balance, up or down", corrections::adjust)
        .add(POST, "/admin/accounts/{id}/forgive", "Forgive what an account owes", corrections::forgive)
        .add(POST, "/admin/entries/{id}/refund", "Refund one charge", corrections::refund)
        .add(GET, "/admin/accounts/{id}/ledger", "List entries, newest first", accounts::ledger)
        .add(GET, "/admin/accounts/{id}/ledger.csv", "Export every entry", accounts::ledger_csv)
        .add(GET, "/admin/accounts/{id}/limits", "Show the use of an account's limits", usage::account_limits)
        .add(GET, "/admin/accounts/{id}/payments", "List top-ups, newest first", portal::payments)
        .add(POST, "/admin/accounts/{id}/portal-link", "Make a link that signs in to the portal once", portal::issue_link)
        .add(POST, "/admin/accounts/{id}/sign-out", "End every portal session and unused link", portal::sign_out)
        .add(GET, "/admin/accounts/{id}/identities", "List who may sign in by OpenID Connect", portal::identities)
        .add(POST, "/admin/accounts/{id}/add-identity", "Let a person sign in to the account", portal::add_identity)
        .add(POST, "/admin/accounts/{id}/remove-identity", "Stop a person from signing in", portal::remove_identity)
        .add(GET, "/admin/keys", "List keys", keys::list)
        .add(POST, "/admin/keys", "Issue a key", keys::create)
        .add(POST, "/admin/keys/import", "Import keys and opening balances", import::import)
        .add(GET, "/admin/keys/{id}", "Show a key's terms", keys::show)
        .add(PATCH, "/admin/keys/{id}", "Change a key's terms", keys::update)
        .add(POST, "/admin/keys/{id}/rotate", "Give a key a new text", keys::rotate)
        .add(POST, "/admin/keys/{id}/thaw", "Thaw a frozen key", keys::thaw)
        .add(POST, "/admin/keys/{id}/revoke", "Revoke a key for good", keys::revoke)
        .add(GET, "/admin/keys/{id}/limits", "Show the use of a key's limits", usage::key_limits)
        .add(GET, "/admin/vaults", "List vaults and what is unsettled", accounts::vaults)
        .add(GET, "/admin/usage", "List usage by day, account and API", usage::list)
        .add(GET, "/admin/activity", "Calls, revenue, errors and latency over time", activity::show)
        .add(GET, "/admin/requests/{id}", "What happened to a request", support::look_up)
        .add(GET, "/admin/apis", "List APIs, prices and targets", process::apis)
        .add(GET, "/admin/settings", "Show the currency and the portal's address", portal::settings)
        .add(POST, "/admin/reload", "Reload the configuration", process::reload)
        .add(POST, "/admin/upgrade", "Hand over to a new process", process::upgrade)
}

fn open() -> Routes {
    Routes::default()
        .add(GET, "/health", "Whether the process lives", process::health)
        .add(GET, "/ready", "Whether this node should be sent calls", process::ready)
        .add(GET, "/metrics", "Prometheus metrics", process::metrics)
}

pub fn router(admin: Arc<Admin>) -> Router {
    let (guarded, open) = (guarded(), open());
    let document = Json(Arc::new(openapi::document(&guarded, &open)));
    let guarded = guarded.router;
    #[cfg(debug_assertions)]
    let guarded = guarded.route("/test/clock", axum::routing::post(process::advance_clock));
    guarded
        .route_layer(from_fn_with_state(admin.clone(), token::require_token))
        .merge(open.router)
        .route("/openapi.json", get(move || std::future::ready(document.clone())))
        .route("/console", get(async || pages::CONSOLE.page()))
        .route("/console/", get(async || pages::CONSOLE.page()))
        .route("/console/assets/{*id}", get(async |path| pages::CONSOLE.asset(path)))
        .fallback(async || Failure::from(Reason::RouteNotFound))
        .method_not_allowed_fallback(async || Failure::from(Reason::MethodNotAllowed))
        .layer(from_fn(envelope))
        .with_state(admin)
}

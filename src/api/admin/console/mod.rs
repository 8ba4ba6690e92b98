//! The operator's console: static files, which use the admin API as any other client does.

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};

use super::Answer;
use super::extract::Id;
use crate::errors::Reason;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! assets {
    ($($content_type:literal: $($name:literal),+;)+) => {
        &[$($(($name, $content_type, include_str!($name))),+),+]
    };
}

const ASSETS: &[(&str, &str, &str)] = assets! {
    "text/css; charset=utf-8": "console.css";
    "image/svg+xml": "icon.svg";
    "text/javascript; charset=utf-8": "account.js", "accounts.js", "api.js", "charts.js", "corrections.js", "dom.js",
        "keys.js", "main.js", "overview.js", "support.js";
};

pub async fn page() -> Response {
    serve("text/html; charset=utf-8", include_str!("index.html"))
}

pub async fn asset(Id(wanted): Id) -> Answer<Response> {
    let (_, content_type, text) =
        ASSETS.iter().find(|(name, ..)| *name == wanted).ok_or(Reason::RouteNotFound)?;
    Ok(serve(content_type, text))
}

fn serve(content_type: &'static str, text: &'static str) -> Response {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
    ];
    (headers, text).into_response()
}

//! The static files of the console and the portal. Each uses its JSON routes as any other client does.

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};

use super::rest::Answer;
use super::rest::extract::Id;
use crate::errors::Reason;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// A path and its text.
type Asset = (&'static str, &'static str);

macro_rules! assets {
    ($folder:literal: $($name:literal),+) => {
        &[$((concat!($folder, $name), include_str!(concat!($folder, $name)))),+]
    };
}

const SHARED: &[Asset] = assets!("shared/": "charts.js", "dom.js", "http.js", "icon.svg", "keys.js",
    "money.js", "plans.js", "router.js", "statement.js", "style.css");

pub const CONSOLE: Site = Site {
    page: include_str!("console/index.html"),
    assets: assets!("console/": "account.js", "accounts.js", "api.js", "corrections.js", "keys.js",
        "main.js", "overview.js", "portal.js", "support.js"),
};

pub const PORTAL: Site = Site {
    page: include_str!("portal/index.html"),
    assets: assets!("portal/": "api.js", "billing.js", "consent.js", "keys.js", "main.js", "overview.js", "prices.js",
        "sign-in.js"),
};

pub struct Site {
    page: &'static str,
    assets: &'static [Asset],
}

impl Site {
    pub fn page(&self) -> Response {
        serve("text/html; charset=utf-8", self.page)
    }

    pub fn asset(&self, Id(wanted): Id) -> Answer<Response> {
        let found = self.assets.iter().chain(SHARED).find(|(path, _)| *path == wanted);
        let (path, text) = found.ok_or(Reason::RouteNotFound)?;
        let content_type = match path.rsplit('.').next() {
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        Ok(serve(content_type, text))
    }
}

fn serve(content_type: &'static str, text: &'static str) -> Response {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
    ];
    (headers, text).into_response()
}

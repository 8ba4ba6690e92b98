//! The portal, as its own pages call it.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use super::*;

pub const PORTAL_URL: &str = "https://portal.example";
/// Dotted keys, to which a test can add.
pub const PORTAL: &str = "portal.listen = '127.0.0.1:0'\nportal.url = 'https://portal.example'\n";

/// A browser's cookies.
#[derive(Clone, Default)]
pub struct Visitor(pub String);

impl Gateway {
    pub fn portal_address(&self) -> SocketAddr {
        self.await_log("message", "serving")["portal"].as_str().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn portal(&self, request: Request) -> Message {
        Client::connect(self.portal_address()).unwrap().send(&request).unwrap()
    }

    /// The code of a new link.
    pub fn link(&self, account: &str) -> String {
        let link = self.admin_ok(&format!("/admin/accounts/{account}/portal-link"), json!({}));
        link["url"].as_str().unwrap().rsplit_once("/#/link/").unwrap().1.to_owned()
    }

    pub fn redeem(&self, code: &str) -> Message {
        Visitor::default().post(self, "/api/sign-in/link", json!({ "code": code }))
    }

    #[track_caller]
    pub fn sign_in(&self, account: &str) -> Visitor {
        Visitor::given(&self.redeem(&self.link(account)))
    }
}

impl Visitor {
    /// With the first cookie that `response` sets.
    #[track_caller]
    pub fn given(response: &Message) -> Self {
        assert_eq!(response.status(), 200, "{}", response.text());
        Self(response.header("set-cookie").unwrap().split(';').next().unwrap().to_owned())
    }

    pub fn send(&self, gateway: &Gateway, request: Request) -> Message {
        gateway.portal(request.header("Cookie", &self.0).header("Origin", PORTAL_URL))
    }

    pub fn get(&self, gateway: &Gateway, path: &str) -> Message {
        self.send(gateway, get(path))
    }

    pub fn post(&self, gateway: &Gateway, path: &str, body: Value) -> Message {
        self.send(gateway, post(path, body.to_string()))
    }

    /// The name of the account that it is signed in to, or null.
    pub fn account(&self, gateway: &Gateway) -> Value {
        self.get(gateway, "/api/session").json()["account"].take()
    }
}

/// An OpenID Connect provider, and the settings that use it.
pub fn identity_provider() -> (Peer, String) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/portal/identity_provider.mjs");
    let provider = Peer::start(Command::new("node").arg(script));
    let config = format!(
        "portal.oidc = {{ issuer = '{}', client_id = 'portal', client_secret = 'hunter2' }}\n",
        provider.url
    );
    (provider, config)
}

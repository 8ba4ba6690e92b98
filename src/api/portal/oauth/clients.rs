//! Who a client says it is: by a registration (RFC 7591), or by a document at the URL that is its id.

use axum::Json;
use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Host, Url};

use super::{Refusal, State, Visit};
use crate::auth::{Sealed, secret, subscriber};
use crate::catalog::Api;
use crate::config::Target;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::upstream;

const FETCHES_PER_ADDRESS_MAX: isize = 2;
const NAME_CHARS_MAX: usize = 64;
const REDIRECT_BYTES_MAX: usize = 2048;
const UNSAFE_SCHEMES: [&str; 11] = [
    "about",
    "blob",
    "data",
    "file",
    "filesystem",
    "ftp",
    "javascript",
    "vbscript",
    "view-source",
    "ws",
    "wss",
];

#[derive(Serialize, Deserialize)]
pub struct Client {
    client_name: Option<String>,
    redirect_uris: Vec<String>,
}

impl Sealed for Client {
    const MARK: &str = "tg_client_";
}

#[derive(Deserialize)]
struct Document {
    client_id: String,
    #[serde(flatten)]
    client: Client,
}

/// Every client is a public one, whatever it asks for, since a secret that anyone can get proves nothing.
pub(super) async fn register(
    gateway: State,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), Refusal> {
    let mut client: Client = serde_json::from_slice(&body).map_err(|_| {
        Refusal::new("invalid_client_metadata", "Expected JSON with `redirect_uris`")
    })?;
    let uris = &client.redirect_uris;
    if uris.is_empty()
        || uris.len() + uris.concat().len() > REDIRECT_BYTES_MAX
        || !uris.iter().all(|it| is_safe(it))
    {
        let why =
            "Redirect URIs are HTTPS, loopback or an app's own, of 2 KiB in all, with no fragment";
        return Err(Refusal::new("invalid_redirect_uri", why));
    }
    client.client_name = Some(client.name());
    let registration = json!({
        "client_id": gateway.auth.sealer.seal(&client),
        "client_name": client.client_name,
        "redirect_uris": client.redirect_uris,
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
        "token_endpoint_auth_method": "none",
    });
    Ok((StatusCode::CREATED, Json(registration)))
}

/// What codes and tokens carry in place of an id, which can be long.
pub fn fingerprint(client_id: &str) -> String {
    hex::encode(&secret::hash(client_id.as_bytes())[..16])
}

impl Client {
    /// Returns it with the host of its document, if it has one.
    pub(super) async fn find(
        gateway: &Gateway,
        visit: &Visit,
        id: &str,
        api: &Api,
    ) -> Result<(Self, Option<String>), Refusal> {
        if let Some(registered) = gateway.auth.sealer.open(id) {
            return Ok((registered, None));
        }
        let target = id.parse::<Target>().ok().filter(|it| it.tls && it.join("", None) != "/");
        let target = target.ok_or(Refusal::new("invalid_client", "No client has this id"))?;
        let (host, shared) = (target.host.clone(), &api.providers[0].upstream.settings.shared);
        let Refusal(code, unusable) =
            Refusal::new("invalid_client", "The client's document cannot be used");
        let (_open, count) = gateway.admission.in_flight.incr(subscriber(visit.client), 1);
        if count > FETCHES_PER_ADDRESS_MAX {
            return Err(Failure::briefly(Reason::RateConcurrent).into());
        }
        let fetched = upstream::fetch(target, shared).await;
        let body = fetched.map_err(|cause| Refusal(code, unusable.clone().because(cause)))?;
        match serde_json::from_slice::<Document>(&body) {
            Ok(document) if document.client_id == id => Ok((document.client, Some(host))),
            _ => {
                Err(Refusal(code, unusable.because("it lacks this `client_id` or `redirect_uris`")))
            }
        }
    }

    /// Fit for a key's name, and without the marks that would turn the text around it.
    pub fn name(&self) -> String {
        let is_shown = |it: &char| {
            !it.is_control()
                && !matches!(it, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        };
        let given = self.client_name.as_deref().unwrap_or_default();
        let name: String = given.chars().filter(is_shown).take(NAME_CHARS_MAX).collect();
        if name.trim().is_empty() { "An unnamed agent".into() } else { name.trim().into() }
    }

    /// A program on the customer's machine listens on whichever port is free (RFC 8252).
    pub fn redirects_to(&self, uri: &str) -> bool {
        let any_port = |uri: &str| {
            let mut url = Url::parse(uri).ok().filter(|url| url.scheme() == "http")?;
            url.set_port(None).ok().map(|()| url)
        };
        let is_it = |known: &String| {
            known == uri || (any_port(uri).is_some() && any_port(known) == any_port(uri))
        };
        uri.len() <= REDIRECT_BYTES_MAX && is_safe(uri) && self.redirect_uris.iter().any(is_it)
    }
}

fn is_safe(uri: &str) -> bool {
    let Ok(url) = Url::parse(uri) else { return false };
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    let is_plain =
        url.fragment().is_none() && url.username().is_empty() && url.password().is_none();
    is_plain
        && uri.bytes().all(|byte| byte.is_ascii_graphic())
        && !UNSAFE_SCHEMES.contains(&url.scheme())
        && (url.scheme() != "http" || is_loopback)
}

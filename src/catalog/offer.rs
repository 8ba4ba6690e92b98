//! An API as the portal's price list shows it.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;
use toml::Spanned;

use super::routes::CALL_PREFIX;
use super::{Api, Endpoint, EndpointView};
use crate::config::{
    ApiConfig, ConfigError, ConfigFile, EndpointConfig, KeyPlace, NamedPrice, OneOrMany, UnitRule,
    Unlisted,
};
use crate::domain::{EVERY_API, Money};
use crate::protocols::metering::Model;

#[derive(Serialize)]
pub struct Offer {
    pub id: Box<str>,
    pub slug: Box<str>,
    description: Option<String>,
    /// What plans' tiers count its units as.
    meter: String,
    prices: Vec<PriceLine>,
    models: Vec<Arc<Model>>,
    /// A shell command, with `$KEY` in the place of a key.
    /// Null if the API takes no key.
    curl: Option<String>,
    /// What a customer gives an agent that signs in by OAuth.
    #[serde(skip_serializing_if = "Option::is_none")]
    agent_url: Option<String>,
}

#[derive(Serialize)]
struct PriceLine {
    /// `call`, `tool`, `prompt` or `resource`.
    per: &'static str,
    /// `None` for any other.
    name: Option<String>,
    /// Of all its units, or of one if the response reports how many there are.
    price: Money,
    /// Only if it has methods, conditions or units of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    endpoint: Option<EndpointView>,
}

impl Offer {
    /// `configs` and `apis` are in the same order.
    pub fn build_all(
        chosen: Option<&Spanned<OneOrMany<String>>>,
        configs: &[ApiConfig],
        apis: &[Arc<Api>],
        api_url: &str,
        source: &ConfigFile,
    ) -> Result<Vec<Self>, ConfigError> {
        let Some(chosen) = chosen else { return Ok(Vec::new()) };
        let is_named = |api: &Api, name: &str| *api.id == *name || *api.slug == *name;
        let names = &chosen.get_ref().0;
        for name in names.iter().filter(|name| *name != EVERY_API) {
            let cause = match apis.iter().find(|api| is_named(api, name)) {
                Some(api) if can_be_offered(api) => continue,
                Some(_) => format!(
                    "`{name}` cannot be called with a plain key, which is what the portal makes"
                ),
                None => format!("no API has the slug or id `{name}`"),
            };
            return Err(source.error(chosen.span(), cause));
        }
        let is_chosen =
            |api: &Api| names.iter().any(|name| name == EVERY_API || is_named(api, name));
        let offered =
            configs.iter().zip(apis).filter(|(_, api)| is_chosen(api) && can_be_offered(api));
        let build = |(config, api): (&ApiConfig, &Arc<Api>)| {
            Ok(Self {
                id: api.id.clone(),
                slug: api.slug.clone(),
                description: config.description.clone(),
                meter: config.meter().into(),
                prices: prices(config, api),
                models: api.models.clone(),
                curl: key_place(api).map(|_| curl(config, api, api_url, source)).transpose()?,
                agent_url: api.auth.oauth.then(|| format!("{api_url}{CALL_PREFIX}{}", api.slug)),
            })
        };
        offered.map(build).collect()
    }
}

fn can_be_offered(api: &Api) -> bool {
    key_place(api).is_some() || api.auth.oauth
}

/// Where curl can put a key for this API, if anywhere.
fn key_place(api: &Api) -> Option<&KeyPlace> {
    let places = api.auth.key_places.as_deref().unwrap_or(&[KeyPlace::Header]);
    let usable = places.iter().filter(|place| **place != KeyPlace::Subprotocol);
    let is_callable = api.has_upstream() && api.auth.plain_keys;
    usable.min_by_key(|place| **place != KeyPlace::Header).filter(|_| is_callable)
}

fn prices(config: &ApiConfig, api: &Api) -> Vec<PriceLine> {
    let line = |per, endpoint: &Endpoint| {
        let units = if endpoint.unit_source().is_some() { 1 } else { endpoint.units_max() };
        let is_plain = endpoint.methods.is_empty()
            && endpoint.conditions.is_empty()
            && matches!(endpoint.units, UnitRule::Fixed(0 | 1));
        let (view, price) = (endpoint.view(), endpoint.price.times(units));
        PriceLine {
            per,
            name: view.path.as_deref().map(Into::into),
            price,
            endpoint: (!is_plain).then_some(view),
        }
    };
    let mut lines: Vec<_> = api.endpoints.as_listed().iter().map(|it| line("call", it)).collect();
    for (per, named) in
        [("tool", &config.tools), ("prompt", &config.prompts), ("resource", &config.resources)]
    {
        for NamedPrice { name, price } in named {
            lines.push(PriceLine {
                per,
                name: Some(name.get_ref().clone()),
                price: *price,
                endpoint: None,
            });
        }
    }
    let sells_other_tools = api.mcp.is_none() || api.unlisted != Some(Unlisted::Refuse);
    if sells_other_tools && (api.models.is_empty() || config.price > Money::ZERO) {
        lines.push(line(if api.mcp.is_some() { "tool" } else { "call" }, api.endpoints.usual()));
    }
    lines
}

fn curl(
    config: &ApiConfig,
    api: &Api,
    api_url: &str,
    source: &ConfigFile,
) -> Result<String, ConfigError> {
    let (example, (usual_path, usual_body)) = (&config.example, usual_call(config, api));
    let is_path =
        |path: &str| path.starts_with(['/', '?']) && path.bytes().all(|it| it.is_ascii_graphic());
    if let Some(path) = example.path.as_ref().filter(|path| !is_path(path.get_ref())) {
        return Err(
            source.error(path.span(), "an example's path starts with `/`, and is percent-encoded")
        );
    }
    let path = example.path.as_ref().map_or(&usual_path, Spanned::get_ref);
    let body = example.body.clone().or(usual_body);
    let implied = if body.is_some() { http::Method::POST } else { http::Method::GET };
    let allowed = config
        .methods
        .as_ref()
        .and_then(|it| it.0.first())
        .filter(|_| api.check_method(&implied).is_err());

    let url = quoted(&format!("{api_url}{CALL_PREFIX}{}{path}", api.slug));
    let mut parts = vec![match key_place(api) {
        Some(KeyPlace::Query(name)) => {
            let separator = if path.contains('?') { '&' } else { '?' };
            format!("curl {url}{}\"$KEY\"", quoted(&format!("{separator}{name}=")))
        }
        Some(KeyPlace::Basic) => format!("curl {url} \\\n  -u \"$KEY:\""),
        _ => format!("curl {url} \\\n  -H \"X-Api-Key: $KEY\""),
    }];
    let method = example.method.as_ref().or(allowed).map(|it| it.0.as_str().to_ascii_uppercase());
    parts.extend(
        method.filter(|method| *method != implied.as_str()).map(|it| format!("-X {}", quoted(&it))),
    );
    parts.extend(path.contains(['[', '{']).then(|| "--globoff".into()));
    parts.extend(
        api.mcp.as_ref().map(|_| "-H 'Accept: application/json, text/event-stream'".into()),
    );
    if let Some(body) = body {
        parts.extend([
            "-H 'Content-Type: application/json'".into(),
            format!("-d {}", quoted(&body)),
        ]);
    }
    Ok(parts.join(" \\\n  "))
}

/// The path and body of a call that an API of this kind is likely to answer.
fn usual_call(config: &ApiConfig, api: &Api) -> (String, Option<String>) {
    let prefix = api.kept_prefix.as_deref().unwrap_or_default();
    if api.mcp.is_some() {
        let client = json!({ "name": "curl", "version": "1" });
        let params =
            json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": client });
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": params });
        return (String::new(), Some(body.to_string()));
    }
    // A model with no price for its output is for embeddings, images or the like.
    let chat_model = config.models.iter().position(|model| model.output_price > Money::ZERO);
    let Some(model) = api.models.get(chat_model.unwrap_or(0)) else {
        let is_plain_get = |it: &&EndpointConfig| {
            let takes_get = it
                .methods
                .as_ref()
                .is_none_or(|all| all.get_ref().in_upper_case().contains(&http::Method::GET));
            takes_get && !it.path.get_ref().contains('{')
        };
        return (
            config
                .endpoints
                .iter()
                .find(is_plain_get)
                .map_or(prefix, |it| it.path.get_ref())
                .into(),
            None,
        );
    };
    let targets = &api.providers[model.sources[0].provider].upstream.settings.targets;
    let base = targets.first().map(|target| target.join(prefix, None)).unwrap_or_default();
    let is_version = |segment: &str| matches!(segment.as_bytes(), [b'v', b'0'..=b'9', ..]);
    let version = if base.split('/').any(is_version) { "" } else { "/v1" };
    let body = json!({ "model": model.name, "messages": [{ "role": "user", "content": "Hello" }] });
    (format!("{prefix}{version}/chat/completions"), Some(body.to_string()))
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

//! Hosted agents signing in by OAuth, and what a thief or a careless client gets.

use std::time::Duration;

use crate::cluster::Cluster;
use crate::mcp::{TIDES, tides};
use crate::support::*;

const RESOURCE: &str = "https://api.example/v1/call/tides";
const BACK: &str = "https://agent.example/back?a=1";
/// The pair from RFC 7636.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

fn answering() -> Origin {
    Origin::with(|exchange| exchange.respond_json(&json!({ "id": 1, "result": {} })))
}

fn config(origin: &Origin, more: &str) -> String {
    let api = tides(&[&origin.url()], "auth = ['key', 'oauth']\npass_headers = ['Authorization']");
    let twin = api.replace("'tides'", "'twin'");
    format!(
        "{PORTAL}portal.api_url = 'https://api.example'\nportal.apis = '*'\n{more}\n{api}{twin}"
    )
}

fn form(fields: &[(&str, &str)]) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

fn register(gateway: &Gateway, uri: &str) -> Message {
    let metadata = json!({ "client_name": "Agent\u{202e}\n", "redirect_uris": [uri] });
    gateway.portal(post("/oauth/register", metadata.to_string()))
}

fn authorize(gateway: &Gateway, client: &str, back: &str, resource: &str) -> Message {
    let fixed = format!(
        "response_type=code&code_challenge={CHALLENGE}&code_challenge_method=S256&state=s+1"
    );
    let query = form(&[("client_id", client), ("redirect_uri", back), ("resource", resource)]);
    gateway.portal(get(&format!("/oauth/authorize?{fixed}&{query}")))
}

fn request_in(redirect: &Message) -> &str {
    redirect.header("location").unwrap().strip_prefix("/#/consent/").unwrap()
}

struct Agent<'a> {
    gateway: &'a Gateway,
    client: String,
}

impl<'a> Agent<'a> {
    fn registered(gateway: &'a Gateway) -> Self {
        Self {
            gateway,
            client: register(gateway, BACK).json()["client_id"].as_str().unwrap().into(),
        }
    }

    fn ask(&self, allow: bool) -> Message {
        let redirect = authorize(self.gateway, &self.client, BACK, RESOURCE);
        let cap = json!({ "amount": "0.50", "period": "month" });
        let decision = json!({ "request": request_in(&redirect), "allow": allow, "cap": cap });
        self.gateway.sign_in("acme").post(self.gateway, "/api/consent", decision)
    }

    fn code(&self) -> String {
        let url = url::Url::parse(self.ask(true).json()["url"].as_str().unwrap()).unwrap();
        let pairs: Vec<_> = url.query_pairs().into_owned().collect();
        assert_eq!([&pairs[0].1, &pairs[2].1, &pairs[3].1], ["1", "s 1", PORTAL_URL]);
        pairs[1].1.clone()
    }

    fn token(&self, fields: &[(&str, &str)]) -> Value {
        let body = format!("{}&{}", form(&[("client_id", &self.client)]), form(fields));
        self.gateway.portal(post("/oauth/token", body)).json()
    }

    fn redeem(&self, code: &str, verifier: &str) -> Value {
        self.token(&[
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
        ])
    }

    fn refresh(&self, tokens: &Value) -> Value {
        let token = tokens["refresh_token"].as_str().unwrap();
        self.token(&[("grant_type", "refresh_token"), ("refresh_token", token)])
    }
}

fn forecast(path: &str) -> Request {
    post(path, r#"{"id":1,"method":"tools/call","params":{"name":"forecast"}}"#)
}

fn call(gateway: &Gateway, tokens: &Value) -> Message {
    gateway.send(forecast(TIDES).bearer(tokens["access_token"].as_str().unwrap()))
}

#[test]
fn a_token_is_a_capped_key_for_one_api_on_every_node() {
    let (origin, cluster) = (answering(), Cluster::start());
    let [one, other] = &cluster.nodes::<2>(&config(&origin, ""));
    one.customer("acme", "1.00");
    let metadata = format!("/.well-known/oauth-protected-resource{TIDES}");
    let challenge = format!(r#"Bearer resource_metadata="https://api.example{metadata}""#);
    assert_eq!(one.send(forecast(TIDES)).header("www-authenticate"), Some(&*challenge));
    let described = one.send(get(&metadata)).json();
    assert_eq!(
        [&described["resource"], &described["authorization_servers"][0]],
        [RESOURCE, PORTAL_URL]
    );

    let agent = Agent::registered(one);
    let (code, elsewhere) = (agent.code(), Agent { gateway: other, client: agent.client.clone() });
    let tokens = elsewhere.redeem(&code, VERIFIER);
    assert_eq!(call(one, &tokens).verdict(), (200, ""));
    assert_eq!(origin.last().header("authorization"), None);
    assert_eq!(call(one, &tokens).verdict(), (200, "quota.cost.period"));

    let token = tokens["access_token"].as_str().unwrap();
    let sealed = token.strip_prefix("tg_access_").unwrap().split('.').next().unwrap();
    let inside = base64::Engine::decode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, sealed).unwrap();
    let inside: Value = serde_json::from_slice(&inside).unwrap();
    for misuse in [
        forecast("/v1/call/twin").bearer(token),
        get("/v1/account").bearer(token),
        forecast(TIDES).key(token),
        forecast(TIDES).bearer(&format!("{token}A")),
        forecast(TIDES).bearer(inside["key"].as_str().unwrap()),
        forecast(TIDES).bearer(tokens["refresh_token"].as_str().unwrap()),
    ] {
        assert_eq!(one.send(misuse).status(), 401);
    }

    let customer = one.sign_in("acme");
    let listed = customer.get(one, "/api/keys").json()["keys"][1].take();
    assert_eq!((&listed["name"], &listed["oauth"]), (&json!("Agent"), &json!(true)));
    assert_eq!(customer.post(one, "/api/keys/key_2/rotate", json!({})).status(), 400);
    customer.post(one, "/api/keys/key_2/revoke", json!({}));
    wait_until("the other node to hear of it", || call(other, &tokens).status() == 401);
    assert_eq!(agent.refresh(&tokens)["error"], "invalid_grant");
    assert_eq!(one.balance(), "0.60");
}

#[test]
fn a_code_or_refresh_token_works_once_and_its_reuse_ends_the_grant() {
    let origin = answering();
    let (gateway, _) = Gateway::selling(&config(&origin, ""));
    let (agent, thief) =
        (Agent::registered(&gateway), Agent { gateway: &gateway, client: "other".into() });
    let code = agent.code();
    for refusal in [agent.redeem(&code, CHALLENGE), thief.redeem(&code, VERIFIER)] {
        assert_eq!(refusal["error"], "invalid_grant");
    }
    let tokens = agent.redeem(&code, VERIFIER);
    assert_eq!(call(&gateway, &tokens).status(), 200);
    assert_eq!(agent.redeem(&code, VERIFIER)["error"], "invalid_grant");
    assert_eq!(call(&gateway, &tokens).status(), 401);

    let (first, late) = (agent.redeem(&agent.code(), VERIFIER), agent.code());
    gateway.advance_clock(Duration::from_hours(1));
    assert_eq!(agent.redeem(&late, VERIFIER)["error"], "invalid_grant");
    assert!(call(&gateway, &first).header("www-authenticate").unwrap().contains("invalid_token"));
    let mut raced = race(4, |_| agent.refresh(&first));
    raced.retain(|tokens| tokens["error"] != "invalid_grant");
    assert!(
        raced.len() > 1 && raced.iter().all(|it| it["refresh_token"] == raced[0]["refresh_token"])
    );
    assert_eq!(agent.refresh(&first)["error"], "invalid_grant");
    assert_eq!(call(&gateway, &raced[0]).status(), 200);
    gateway.advance_clock(Duration::from_mins(2));
    assert_eq!(agent.refresh(&first)["error"], "invalid_grant");
    assert_eq!(call(&gateway, &raced[0]).status(), 401);

    agent.code();
    let keys = gateway.sign_in("acme").get(&gateway, "/api/keys").json()["keys"].take();
    let revoked: Vec<_> = keys.as_array().unwrap().iter().map(|key| &key["revoked"]).collect();
    assert_eq!(revoked, [false, true, true, true, false], "the grant of the late code has lapsed");
}

#[test]
fn a_code_goes_only_to_a_safe_address_of_its_client_and_only_with_consent() {
    let origin = answering();
    let (gateway, _) = Gateway::selling(&config(&origin, ""));
    for uri in ["javascript:alert(1)", "http://agent.example/", "https://agent.example/#a", "back"]
    {
        assert_eq!(register(&gateway, uri).json()["error"], "invalid_redirect_uri", "{uri}");
    }
    let local = register(&gateway, "http://127.0.0.1:1/back").json()["client_id"].take();
    let (local, agent) = (local.as_str().unwrap(), Agent::registered(&gateway));
    for (client, back, resource, status) in [
        (local, "http://127.0.0.1:2/back", RESOURCE, 303),
        (local, "http://127.0.0.1:1/other", RESOURCE, 400),
        (&agent.client, "https://agent.example:1/back?a=1", RESOURCE, 400),
        (&agent.client, BACK, "https://api.example/v1/call/none", 400),
        ("stranger", BACK, RESOURCE, 400),
    ] {
        assert_eq!(
            authorize(&gateway, client, back, resource).status(),
            status,
            "{back} {resource}"
        );
    }
    assert!(agent.ask(false).json()["url"].as_str().unwrap().contains("error=access_denied"));
    gateway.key_with(json!({ "scopes": { "tools": ["height"] } }));
    assert_eq!(agent.ask(true).status(), 409, "a grant would escape the seller's restriction");
}

#[test]
fn a_clients_document_is_fetched_only_from_where_upstreams_may_be() {
    let (origin, authority) = (answering(), Identity::authority());
    let publisher = Origin::tls_with(authority.issue("127.0.0.1").acceptor(), |exchange| {
        let id = format!("https://{}/agent.json", exchange.request.header("host").unwrap());
        exchange.respond_json(
            &json!({ "client_id": id, "client_name": "Agent", "redirect_uris": [BACK] }),
        )
    });
    let site = Site::new(&config(&origin, ""));
    site.write("roots.pem", authority.certificate_pem());
    let process =
        Process::spawn(site.command(&["serve"]).env("SSL_CERT_FILE", site.path("roots.pem")));
    let gateway = Gateway::attach(site, process);
    gateway.customer("acme", "1.00");
    let agent =
        Agent { gateway: &gateway, client: format!("https://{}/agent.json", publisher.address) };
    let redirect = authorize(&gateway, &agent.client, BACK, RESOURCE);
    let shown = gateway.sign_in("acme").post(
        &gateway,
        "/api/consent/show",
        json!({ "request": request_in(&redirect) }),
    );
    let expected = json!({ "client": "Agent", "publisher": "127.0.0.1", "api": "tides", "returns_to": "agent.example" });
    assert_eq!(shown.json(), expected);
    assert_eq!(call(&gateway, &agent.redeem(&agent.code(), VERIFIER)).verdict(), (200, ""));
    let refused = |client: &str| {
        authorize(&gateway, client, BACK, RESOURCE).json()["error"] == "invalid_client"
    };
    assert!(refused(&agent.client.replace("agent", "other")));

    let hits = publisher.hits();
    gateway.reload(&config(&origin, "upstreams.allow = ['*']"));
    assert!(refused(&agent.client) && publisher.hits() == hits);
}

#[test]
fn the_official_client_signs_in_through_a_browser_and_buys_a_tool() {
    let (_server, url) = crate::mcp_sdk::server();
    let config = |portal: &str, calls: &str| {
        let api = tides(&[&url], "auth = 'oauth'");
        format!(
            "portal = {{ listen = '127.0.0.1:0', url = '{portal}', api_url = '{calls}', apis = '*' }}\n{api}"
        )
    };
    let (gateway, key) = Gateway::selling(&config(PORTAL_URL, "https://api.example"));
    let [portal, calls] =
        [gateway.portal_address(), gateway.address].map(|it| format!("http://{it}"));
    gateway.reload(&config(&portal, &calls));
    let link = format!("{portal}/#/link/{}", gateway.link("acme"));
    run(python("clients/mcp_oauth.py").args([&format!("{calls}{TIDES}"), &link])).success();
    assert_eq!(
        (gateway.balance(), gateway.send(forecast(TIDES).key(&key)).status()),
        ("0.60".into(), 401)
    );
}

//! The portal's sessions, and what keeps one customer from another and from other sites.

use std::time::Duration;

use crate::cluster::Cluster;
use crate::support::*;

const NO_SESSION: (u16, &str) = (401, "portal.session.missing");
const BAD_LINK: (u16, &str) = (401, "portal.link.invalid");
/// The routes under `/api` that need no session.
const PUBLIC: [&str; 5] = [
    "/api/site",
    "/api/session",
    "/api/sign-in/link",
    "/api/sign-in/oidc",
    "/api/sign-in/oidc/finish",
];

/// Read from the router's source, so that a new route is tested without being listed here.
fn routes() -> Vec<(String, &'static str)> {
    let lines = include_str!("../../src/api/portal/mod.rs").lines();
    let calls = lines.filter_map(|line| line.trim().strip_prefix(".route(\"")?.split_once("\", "));
    let routes =
        calls.filter(|(path, _)| path.starts_with("/api/")).flat_map(|(path, handlers)| {
            let methods = ["get", "post", "patch", "put", "delete"].into_iter();
            methods
                .filter(move |it| handlers.contains(&format!("{it}(")))
                .map(move |it| (it.to_uppercase(), path))
        });
    let routes: Vec<_> = routes.collect();
    assert!(routes.len() >= 19, "{routes:?}");
    routes
}

#[test]
fn a_link_works_once_for_a_while_and_a_session_ends() {
    let (gateway, _) = Gateway::selling(PORTAL);
    let code = gateway.link("acme");
    assert_eq!(
        Visitor(format!("__Host-tollgate_portal_session={code}")).account(&gateway),
        Value::Null
    );
    let mut answers = race(8, |_| gateway.redeem(&code));
    answers.sort_by_key(Message::status);
    assert!(answers[1..].iter().all(|it| it.verdict() == BAD_LINK));
    let cookie = answers[0].header("set-cookie").unwrap();
    assert!(
        cookie.starts_with("__Host-")
            && cookie.ends_with("Path=/; HttpOnly; SameSite=Strict; Secure"),
        "{cookie}"
    );
    let visitor = Visitor::given(&answers[0]);
    let secret = visitor.0.split_once('=').unwrap().1;
    assert_eq!(gateway.redeem(secret).verdict(), BAD_LINK);
    assert_eq!(Visitor(format!("{0}; {0}", visitor.0)).account(&gateway), Value::Null);

    let late = gateway.link("acme");
    gateway.advance_clock(Duration::from_mins(15));
    assert_eq!(
        (gateway.redeem(&late).verdict(), visitor.account(&gateway)),
        (BAD_LINK, json!("acme"))
    );
    gateway.advance_clock(Duration::from_hours(24));
    let refusal = visitor.get(&gateway, "/api/account");
    assert_eq!(refusal.verdict(), NO_SESSION);
    assert_eq!(gateway.log_of(&refusal)["reason"], NO_SESSION.1);
    assert!(![&code, secret].iter().any(|it| gateway.process.lines().concat().contains(it)));

    let repeat = || {
        gateway
            .admin(post("/admin/accounts/acme/portal-link", "").header("Idempotency-Key", "a"))
            .json()
    };
    assert!(repeat() == repeat() && repeat()["url"].is_string());
    assert_eq!(gateway.admin(post("/admin/accounts/nobody/portal-link", "")).status(), 404);
    assert!(gateway.cli(&["account", "portal-link", "acme"]).success().contains(PORTAL_URL));
    gateway.reload("");
    assert_eq!(
        gateway.admin(post("/admin/accounts/acme/portal-link", "")).verdict(),
        (404, "portal.not_configured")
    );
}

#[test]
fn a_sign_in_works_and_ends_on_every_node() {
    let cluster = Cluster::start();
    let [one, other] = cluster.nodes(&format!("{PORTAL}portal.apis = '*'"));
    one.customer("acme", "1");
    one.customer("bystander", "1");
    let bystander = one.sign_in("bystander");
    let [first, second, third] = [(); 3].map(|()| Visitor::given(&other.redeem(&one.link("acme"))));
    let made = first.post(&one, "/api/keys", json!({})).json();
    assert_eq!(
        first
            .post(&other, &format!("/api/keys/{}/revoke", made["id"].as_str().unwrap()), json!({}))
            .status(),
        200
    );

    first.post(&one, "/api/sign-out", json!({}));
    assert_eq!([&first, &second].map(|it| it.account(&other)), [Value::Null, json!("acme")]);
    second.post(&other, "/api/sign-out", json!({ "everywhere": true }));
    assert_eq!(third.account(&one), Value::Null);

    let (fourth, unused) = (one.sign_in("acme"), one.link("acme"));
    assert_eq!(other.cli(&["account", "sign-out", "acme"]).success(), "ENDED\n2\n");
    assert_eq!((fourth.account(&one), one.redeem(&unused).verdict()), (Value::Null, BAD_LINK));
    assert_eq!(bystander.account(&other), "bystander");
}

#[test]
fn no_route_serves_a_stranger_another_site_or_another_account() {
    let (stripe, origin) = (Stripe::start(), Origin::start());
    let gateway = Gateway::start(&format!(
        "{PORTAL}portal.apis = '*'\n{}{}",
        stripe.config(),
        api(&origin.url(), "")
    ));
    gateway.admin_ok("/admin/accounts", json!({ "id": "victim", "limits": { "rpm": 7777 } }));
    gateway.credit("victim", "77.77");
    let key = gateway
        .issue(json!({ "account": "victim", "apis": ["*"], "name": "victim", "app_id": "victim" }));
    assert_eq!(gateway.send(get(SHOP).key(&key).header("X-Request-Id", "victim")).status(), 200);
    let session = stripe.order(&gateway, &key, "77.77");
    gateway.customer("mallory", "1");
    let state = || {
        ["accounts/victim", "keys/key_1", "accounts/victim/payments"]
            .map(|it| gateway.admin(get(&format!("/admin/{it}"))).text())
    };
    let (before, victim) = (state(), gateway.sign_in("victim"));
    let secrets = ["victim", "77.7", "7777", "key_1", "\"day\"", session["id"].as_str().unwrap()];

    let mut shown_to_its_owner = String::new();
    for (method, route) in routes() {
        let (path, is_write) = (route.replace("{id}", "key_1"), method != "GET");
        let body = if route == "/api/top-ups" { r#"{"amount":"1"}"# } else { "{}" };
        let call = |path: &str, body: &str| request(&method, path).body(body);
        if !PUBLIC.contains(&route) {
            let with_other_credentials = call(&path, body).key(&key).bearer(TOKEN);
            assert_eq!(
                Visitor::default().send(&gateway, with_other_credentials).verdict(),
                NO_SESSION,
                "{route}"
            );
        }
        for site in [
            None,
            Some("null"),
            Some("https://portal.example:3000"),
            Some("https://api.portal.example"),
        ] {
            let forged =
                site.into_iter().fold(call(&path, body), |it, site| it.header("Origin", site));
            let answer = gateway.portal(forged.header("Cookie", &victim.0));
            assert_eq!(
                answer.verdict(),
                if is_write { (403, "portal.origin.denied") } else { (200, "") },
                "{route}"
            );
            assert_eq!(
                (answer.header("access-control-allow-origin"), answer.header("cache-control")),
                (None, Some("no-store"))
            );
            shown_to_its_owner += &answer.text();
        }
        for (path, body) in [
            (path.clone(), body),
            (format!("{path}?account=victim"), body),
            (format!("{path}?cursor=2"), body),
            (route.replace("{id}", "victim"), r#"{"account":"victim","amount":"1"}"#),
        ] {
            let answer = gateway.sign_in("mallory").send(&gateway, call(&path, body));
            assert!(
                !secrets.iter().any(|it| answer.text().contains(it)),
                "{method} {path}: {}",
                answer.text()
            );
            assert!(!route.contains("{id}") || answer.status() >= 400, "{method} {path}");
        }
    }
    assert!(secrets.iter().all(|it| shown_to_its_owner.contains(it)));
    assert_eq!((state(), victim.account(&gateway)), (before, json!("victim")));
    assert_eq!(gateway.call("", &key).status(), 200);
    for path in ["/admin/accounts", "/metrics", "/console", SHOP, "/assets/console/main.js"] {
        assert_eq!(gateway.portal(get(path).bearer(TOKEN).key(&key)).status(), 404, "{path}");
    }
}

#[test]
fn the_portals_cookie_never_passes_to_or_from_an_upstream() {
    let origin = Origin::with(|exchange| {
        let cookie = exchange.request.header("x-set").unwrap_or("theme=dark").to_owned();
        exchange
            .write(format!("HTTP/1.1 200 OK\r\nSet-Cookie: {cookie}\r\nContent-Length: 0\r\n\r\n"))
    });
    let (gateway, key) =
        Gateway::selling(&format!("{PORTAL}{}", api(&origin.url(), "pass_headers = ['Cookie']")));
    let ours = gateway.sign_in("acme").0;
    for (lines, passed) in [
        (vec![format!("a=1; {ours}; b=2")], vec!["a=1; b=2"]),
        (vec!["a=1".into(), format!("tollgate_portal_flow=x;{ours}")], vec!["a=1"]),
        (vec![ours.clone()], vec![]),
    ] {
        let response = gateway
            .send(lines.iter().fold(get(SHOP).key(&key), |it, line| it.header("Cookie", line)));
        assert_eq!(
            (origin.last().all("cookie"), response.header("set-cookie")),
            (passed, Some("theme=dark"))
        );
    }
    assert_eq!(gateway.send(get(SHOP).key(&key).header("X-Set", &ours)).header("set-cookie"), None);
}

#[test]
fn every_command_on_the_price_list_works() {
    let (origin, model) = (Origin::start(), Origin::provider());
    let upstream = origin.url();
    let cases = [
        ("shop", "[[apis.endpoints]]\npath = '/forecast'\nprice = 0.10", "GET /forecast "),
        ("query", "key_in = 'query:api_key'\nexample.path = \"/a?b=[1]&c='\"", "GET /a?b=[1]&c=' "),
        ("basic", "key_in = ['subprotocol', 'basic']\nmethods = ['put']", "PUT / "),
        (
            "kept",
            "path_prefix = '/v2'\nstrip_prefix = false\nexample.body = '''{\"a\":\"it's $KEY\"}'''",
            "POST /v2 ",
        ),
        ("tides", "protocol = 'mcp'", "POST / "),
    ];
    let apis = cases
        .map(|(slug, more, _)| api(&upstream, more).replace("'shop'", &format!("'{slug}'")))
        .concat();
    let signed = api(&upstream, "auth = 'signed'").replace("'shop'", "'signed'");
    let versioned = llm(&format!("{}/openai/v1", model.url()), "").replace("'llm'", "'versioned'");
    let config = |url: &str| {
        format!(
            "{PORTAL}portal.apis = '*'\n{url}\n{apis}{signed}{}{versioned}",
            llm(&model.url(), "")
        )
    };
    let (gateway, _) = Gateway::selling(&config(""));
    gateway.reload(&config(&format!("portal.api_url = 'http://{}/'", gateway.address)));
    let key = gateway.sign_in("acme").post(&gateway, "/api/keys", json!({})).json()["key"].take();

    let site = gateway.portal(get("/api/site"));
    assert!(!site.text().contains(&upstream) && !site.text().contains("signed"));
    let offers = site.json()["apis"].take();
    let prices = json!([{ "per": "call", "name": "/forecast", "price": "0.10" }, { "per": "call", "name": null, "price": "0.01" }]);
    assert_eq!(offers[0]["prices"], prices);
    let models = ["POST /v1/chat/completions ", "POST /openai/v1/chat/completions "]
        .map(|line| (&model, line));
    for (position, (upstream, line)) in
        cases.map(|it| (&origin, it.2)).into_iter().chain(models).enumerate()
    {
        let command = format!("{} --fail --silent", offers[position]["curl"].as_str().unwrap());
        let mut shell = std::process::Command::new("sh");
        run(shell.args(["-c", &command]).env("KEY", key.as_str().unwrap()).env("no_proxy", "*"))
            .success();
        assert!(
            upstream.last().first_line.starts_with(line),
            "{command}\n{}",
            upstream.last().first_line
        );
    }
    assert_eq!(origin.requests()[3].text(), r#"{"a":"it's $KEY"}"#);
}

#[test]
fn the_currency_labels_amounts_and_spend_is_split_by_model() {
    let model = Origin::obliging();
    let (gateway, key) =
        Gateway::selling(&format!("currency = 'eur'\n{PORTAL}{}", llm(&model.url(), "")));
    assert_eq!([20, 5].map(|cents| gateway.send(overrun(&key, cents)).status()), [200; 2]);
    let refund = format!("/admin/entries/{}/refund", gateway.charges()[0]["id"]);
    gateway.admin_ok(&refund, json!({ "reason": "=1+1" }));
    let visitor = gateway.sign_in("acme");
    let usage = &visitor.get(&gateway, "/api/usage").json()["usage"][0];
    assert_eq!(usage["items"], json!([{ "name": "model:small", "calls": 2, "amount": "0.20" }]));
    assert!(visitor.get(&gateway, "/api/ledger.csv").text().contains(",'=1+1"));

    assert_eq!(gateway.cli(&["account", "credit", "acme", "1"]).success(), "BALANCE (EUR)\n1.80\n");
    assert!(gateway.cli(&["usage"]).success().contains("AMOUNT (EUR)"));
    assert_eq!(gateway.send(get("/v1/account").key(&key)).json()["currency"], "EUR");
}

#[test]
fn a_tab_that_shows_another_account_cannot_sign_this_one_out() {
    let (gateway, _) = Gateway::selling(PORTAL);
    let visitor = gateway.sign_in("acme");
    let sign_out = post("/api/sign-out", json!({ "everywhere": true }).to_string());
    let stale = visitor.send(&gateway, sign_out.header("Tollgate-Account", "other"));
    assert_eq!((stale.status(), visitor.account(&gateway)), (401, json!("acme")));
}

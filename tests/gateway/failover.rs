//! Going on to another provider or target, and each provider's own name for a model.

use std::time::Duration;

use crate::support::*;

/// One host under the keys `main` and `spare`. The request says how each answers, and 200 is the default.
fn host() -> Origin {
    Origin::with(|exchange| {
        let key = exchange.request.header("x-key").unwrap().to_owned();
        match exchange.request.header(&format!("x-{key}")).map(|it| it.parse().unwrap()) {
            Some(status) => exchange.respond(status, "Retry-After: 600\r\n", key),
            None => exchange.respond_json(&json!({ "by": key, "usage": { "total_tokens": 1000 } })),
        }
    })
}

fn config(main: &str, spare: &str, model: &str) -> String {
    format!(
        "[[apis]]\nslug = 'llm'\nunlisted = 'refuse'\nfailover = ['429', '5xx']
         providers = [{{ name = 'main', upstream = '{main}', headers.X-Key = 'main' }},
             {{ name = 'spare', upstream = '{spare}', headers.X-Key = 'spare' }}]
         [[apis.models]]\nname = 'large'\ninput_price = 10\nproviders = ['main', 'spare']\n{model}"
    )
}

fn chat(key: &str) -> Request {
    post(CHAT, r#"{"model":"large"}"#).key(key)
}

#[test]
fn a_listed_status_goes_to_the_next_provider_and_is_charged_once() {
    let host = host();
    let (gateway, key) = Gateway::selling(&config(&host.url(), &host.url(), ""));
    assert_eq!(gateway.send(chat(&key)).json()["by"], "main");
    let large = json!({ "model": "large", "input": "x".repeat(40_000) }).to_string();
    let response = gateway.send(post(CHAT, large.clone()).key(&key).header("X-Main", 503));
    assert_eq!((&response.json()["by"], host.last().text()), (&json!("spare"), large));
    let line = gateway.log_of(&response);
    assert_eq!((&line["provider"], &line["attempts"]), (&json!("spare"), &json!(2)));
    let first = json!({ "provider": "main", "upstream": host.address, "outcome": "503" });
    assert_eq!(line["earlier_attempts"], json!([first]));
    let series = r#"tollgate_upstream_attempts_total{api="llm",provider="main",status="5xx"}"#;
    assert_eq!(gateway.metric(series), Some(1.0));

    assert_eq!(gateway.send(chat(&key).header("X-Main", 400)).text(), "main");
    let last = gateway.send(chat(&key).header("X-Main", 500).header("X-Spare", 502));
    assert_eq!((last.verdict(), last.text()), ((502, ""), "spare".into()));
    assert_eq!((gateway.balance().as_str(), host.hits()), ("0.98", 6));
    gateway.verify();
}

#[test]
fn a_provider_rests_for_its_retry_after() {
    let host = host();
    let (gateway, key) = Gateway::selling(&config(&host.url(), &host.url(), ""));
    assert_eq!(gateway.send(chat(&key).header("X-Main", 429)).json()["by"], "spare");
    assert_eq!((&gateway.send(chat(&key)).json()["by"], host.hits()), (&json!("spare"), 3));
    assert_eq!(gateway.send(chat(&key).header("X-Spare", 429)).verdict(), (429, ""));
    assert_eq!(gateway.send(chat(&key)).verdict(), (429, "upstream.status.rate_limit"));
    assert_eq!(host.hits(), 4);
    // One account's 429s shut no other out, but two accounts' do.
    let [second, third] = ["second", "third"].map(|name| gateway.customer(name, "1"));
    assert_eq!(gateway.send(chat(&second)).json()["by"], "main");
    assert_eq!(gateway.send(chat(&second).header("X-Main", 429)).verdict(), (429, ""));
    gateway.reload(&config(&host.url(), &host.url(), ""));
    assert_eq!(gateway.send(chat(&third)).json()["by"], "spare");
    gateway.advance_clock(Duration::from_secs(601));
    assert_eq!(gateway.send(chat(&key)).json()["by"], "main");
}

#[test]
fn only_a_call_that_was_not_sent_goes_on_without_a_status() {
    let (host, closed) = (host(), ClosedPort::new());
    let (gateway, key) = Gateway::selling(&config(&closed.url(), &host.url(), ""));
    // The later calls find the breaker open.
    for _ in 0..8 {
        assert_eq!(gateway.send(chat(&key)).json()["by"], "spare");
    }
    let crashing = Origin::with(|exchange| exchange.close());
    gateway.reload(&config(&crashing.url(), &host.url(), ""));
    assert_eq!((gateway.send(chat(&key)).status(), host.hits()), (502, 8));
    assert_eq!(gateway.balance(), "0.92");
}

#[test]
fn each_provider_gets_its_own_name_for_the_model_and_no_other_change() {
    let host = host();
    let names = "upstream_model = { spare = 'org/large-2030' }";
    let (gateway, key) = Gateway::selling(&config(&host.url(), &host.url(), names));
    let form = "--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nNAME\r\n--b--\r\n";
    for (path, body) in [
        ("/v1/chat/completions", r#"{ "a": 1.50, "model" : "NAME", "b": "large" }"#),
        ("/v1/audio/transcriptions", form),
        ("/v1beta/models/NAME:embedContent?model=NAME", r#"{"model":"models/NAME"}"#),
        (
            "/v1beta/models/NAME:batchEmbedContents",
            r#"{"requests":[{"model":"models/NAME"},{"model":"models/NAME"}]}"#,
        ),
    ] {
        let named =
            |in_path, in_body| (path.replace("NAME", in_path), body.replace("NAME", in_body));
        let (path, body) = named("large", "large");
        let request =
            post(&format!("/v1/call/llm{path}"), body.clone()).key(&key).header("X-Main", 500);
        let request = request.header("Content-Type", "multipart/form-data; boundary=b");
        assert_eq!(gateway.price_of(request), "0.01");
        let seen = host.requests();
        let seen = seen[seen.len() - 2..].iter().map(|it| (it.target().into(), it.text()));
        assert_eq!(
            Vec::from_iter(seen),
            [(path, body), named("org%2Flarge-2030", "org/large-2030")]
        );
    }
    assert!(gateway.charges().iter().all(|entry| entry["model"] == "large"));
}

#[test]
fn a_flat_api_leaves_a_target_only_for_a_call_that_may_be_repeated() {
    let (busy, good) =
        (Origin::with(|exchange| exchange.respond(503, "", "busy")), Origin::start());
    let (gateway, key) = Gateway::selling(&format!(
        "[[apis]]\nslug = 'shop'\nupstream = ['{}', '{}']\nprice = 0.01\nfailover = '5xx'",
        busy.url(),
        good.url()
    ));
    assert_eq!([(); 4].map(|()| gateway.call("", &key).status()), [200; 4]);
    assert!(busy.hits() > 0);
    let mut posts = [(); 2].map(|()| gateway.send(post(&shop(""), "a").key(&key)).status());
    posts.sort_unstable();
    assert_eq!((posts, gateway.balance().as_str()), ([200, 503], "0.95"));
}

#[test]
fn a_masked_billing_error_counts_as_a_402() {
    let (host, broke) =
        (host(), Origin::with(|it| it.respond(400, "", "Your credit balance is too low")));
    let config = config(&broke.url(), &host.url(), "");
    let (gateway, key) =
        Gateway::selling(&config.replace("'5xx']", "'402']\nupstream_errors = 'mask'"));
    assert_eq!(gateway.send(chat(&key)).json()["by"], "spare");
}

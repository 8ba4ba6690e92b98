//! Each recipe of docs/pricing.md, run as it is printed.

use crate::support::*;

const PAGE: &str = include_str!("../../docs/pricing.md");

struct Shop {
    gateway: Gateway,
    key: String,
}

/// The configuration under a heading.
fn recipe(heading: &str) -> &'static str {
    let (_, section) = PAGE.split_once(&format!("### {heading}\n")).unwrap();
    section.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0
}

impl Shop {
    fn open(heading: &str, origin: &Origin, balance: &str, terms: Value) -> Self {
        let gateway =
            Gateway::start(&recipe(heading).replace("http://127.0.0.1:9000", &origin.url()));
        gateway.start_of_next_month();
        let key = gateway.customer("acme", balance);
        gateway.set(terms);
        Self { gateway, key }
    }

    fn get(&self, target: &str) -> String {
        self.gateway.price_of(get(&format!("/v1/call/{target}")).key(&self.key))
    }

    /// The origin answers with the same body.
    fn post(&self, target: &str, body: Value) -> String {
        let request = post(&format!("/v1/call/{target}"), body.to_string());
        self.gateway.price_of(request.header("Content-Type", "application/json").key(&self.key))
    }
}

#[test]
fn plans_charge_as_the_recipes_say() {
    let origin = Origin::start();
    let terms = json!({ "plan": "daily", "credit_limit": 50 });
    let shop = Shop::open("Free each day, and billed afterwards", &origin, "0", terms);
    shop.gateway.use_units("weather", 999);
    assert_eq!([shop.get("weather"), shop.get("weather")], ["0.00", "0.0015"]);
    assert_eq!(shop.gateway.standing(), ["0.00", "0.0015"]);

    let shop = Shop::open(
        "Cheaper by volume, with a monthly credit",
        &origin,
        "400",
        json!({ "plan": "volume" }),
    );
    assert_eq!(shop.gateway.use_units("places", 99_999)["entry"]["amount"], "-299.995");
    assert_eq!([shop.get("places"), shop.get("places")], ["0.005", "0.004"]);

    let shop = Shop::open(
        "A free plan, and a subscription with overage",
        &origin,
        "31",
        json!({ "plan": "pro" }),
    );
    shop.gateway.use_units("search", 3999);
    assert_eq!(
        (shop.get("search/find?depth=deep"), shop.gateway.balance()),
        ("0.008".into(), "0.992".into())
    );

    let shop = Shop::open(
        "A subscription that stops at its limit",
        &origin,
        "80",
        json!({ "plan": "developer" }),
    );
    shop.gateway.use_units("results", 4999);
    assert_eq!(shop.get("results"), "0.00");
    assert_eq!(shop.gateway.send(get("/v1/call/results").key(&shop.key)).status(), 429);

    let provider = Origin::obliging();
    let shop = Shop::open("Tokens, with some included", &provider, "21", json!({ "plan": "plus" }));
    let report = json!({ "prompt_tokens": 0, "completion_tokens": 1_600_000 });
    assert_eq!(
        shop.post("llm/v1/chat/completions", json!({ "model": "small", "report": report })),
        "0.32"
    );
}

#[test]
fn units_are_counted_as_the_recipes_say() {
    let origin = Origin::reporting();
    let shop = Shop::open("The response names its cost", &origin, "1", json!({}));
    assert_eq!(
        shop.gateway.price_of(get("/v1/call/storms").header("X-Cost", 25).key(&shop.key)),
        "0.015"
    );

    let shop = Shop::open("Two parameters set the units together", &origin, "1", json!({}));
    let bodies = [
        json!({}),
        json!({ "proxy": "home" }),
        json!({ "render": true }),
        json!({ "render": true, "proxy": "home" }),
    ];
    assert_eq!(
        bodies.map(|body| shop.post("scrape/page", body)),
        ["0.0002", "0.001", "0.002", "0.003"]
    );

    let shop = Shop::open("By the second, when a job succeeds", &origin, "1", json!({}));
    assert_eq!(
        [shop.post("speech/jobs", json!({})), shop.get("speech/jobs/17")],
        ["0.0001", "0.00"]
    );
    assert_eq!(origin.last().header("x-account"), Some("acme"));
    assert_eq!(shop.gateway.use_units("speech", 540)["balance"], "0.9459");

    let shop = Shop::open(
        "A unit for each address, and less for a large buyer",
        &origin,
        "6",
        json!({ "plan": "bulk" }),
    );
    assert_eq!(shop.post("mail/batch", json!({ "checked": 100 })), "0.504");

    let shop = Shop::open("A unit for each row", &origin, "3", json!({}));
    assert_eq!(
        [json!({ "rows": [{}, {}] }), json!({ "rows": [] })].map(|it| shop.post("firms", it)),
        ["0.04", "0.00"]
    );
}

#[test]
fn the_price_command_explains_a_request_as_the_page_shows() {
    let site = Site::on_sqlite(recipe("A free plan, and a subscription with overage"));
    let (_, shown) = PAGE.split_once("--used 3999\n").unwrap();
    let output =
        site.run(&["price", "search/find?depth=deep", "--plan", "pro", "--used", "3999"]).success();
    assert_eq!(output, shown.split_once("```").unwrap().0);
    assert!(
        site.run(&["price", "search", "--plan", "x"]).failure().contains("no plan is called `x`")
    );

    for (heading, arguments, line) in [
        (
            "A subscription that stops at its limit",
            "results --plan developer --used 5000",
            "Refused",
        ),
        ("A unit for each row", "/v1/call/firms --units 3 --discount 0.5", "Cost       0.03\n"),
        (
            "Two parameters set the units together",
            r#"scrape/page -d {"render":true}"#,
            "Cost       0.002\n",
        ),
        ("Tokens, with some included", "llm --model small --plan plus", "Cost       0.01899\n"),
    ] {
        site.configure(recipe(heading));
        let output = site
            .run(&["price"].into_iter().chain(arguments.split(' ')).collect::<Vec<_>>())
            .success();
        assert!(output.contains(line), "{output}");
    }
}

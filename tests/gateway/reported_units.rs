//! Units that a response or the seller reports, and the headers that tell a caller the cost.

use std::io::Write;

use crate::support::*;

const BY_HEADER: &str = "units = { header = 'X-Cost', max = 50 }";
const BY_ROWS: &str = "units = { json = '/rows', max = 50 }";

fn costing(units: &str, key: &str) -> Request {
    get(SHOP).header("X-Cost", units).key(key)
}

#[test]
fn a_header_settles_the_units_and_a_bad_one_costs_one_and_warns() {
    let origin = Origin::reporting();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), BY_HEADER));
    for (reported, price, units) in [("7", "0.07", 7), ("0", "0.00", 0), ("2.1", "0.03", 3)] {
        assert_eq!(gateway.price_of(costing(reported, &key)), price);
        assert_eq!(gateway.charges()[0]["units"], units);
    }
    for request in [costing("-3", &key), costing("many", &key), get(SHOP).key(&key)] {
        let line = gateway.log_of(&gateway.send(request));
        assert_eq!((&line["charge"], &line["level"]), (&json!("0.01"), &json!("warn")));
    }
    assert_eq!(gateway.metric(r#"tollgate_usage_unreadable_total{api="shop"}"#), Some(3.0));
    assert_eq!(
        (gateway.call("/status-500", &key).status(), gateway.balance()),
        (500, "0.87".into())
    );

    assert_eq!(gateway.price_of(costing("100", &key)), "1.00");
    assert_eq!(gateway.standing(), ["0.00", "0.13"]);
    gateway.credit("acme", "0.62");
    assert_eq!(gateway.send(costing("1", &key)).status(), 402, "0.49 does not cover `max`");
    gateway.verify();
}

#[test]
fn json_is_counted_as_it_passes_however_it_is_encoded() {
    let origin = Origin::with(|exchange| {
        if exchange.request.header("accept-encoding") != Some("gzip") {
            return exchange.as_asked();
        }
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(&exchange.request.body)?;
        exchange.respond(200, "Content-Encoding: gzip\r\n", packed.finish()?)
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), BY_ROWS));
    for (body, encoding, price) in [
        (r#"{"note":{"rows":[1]},"rows":[{"a":[1,2]},"]",3]}"#, "br", "0.03"),
        (r#"{"rows":4}"#, "gzip", "0.04"),
        (r#"{"rows":[]}"#, "gzip", "0.00"),
        (r#"{"rows":null}"#, "br", "0.01"),
        ("a,b\n1,2", "br", "0.01"),
    ] {
        assert_eq!(
            gateway.price_of(post(SHOP, body).header("Accept-Encoding", encoding).key(&key)),
            price
        );
    }
    let evasive = get(SHOP).header("Range", "bytes=1-").header("Accept-Encoding", "compress");
    assert_eq!(gateway.send(evasive.key(&key)).text(), "ok");
    let sent = origin.last();
    assert_eq!([sent.header("range"), sent.header("accept-encoding")], [None, Some("identity")]);
}

#[test]
fn the_body_is_not_held_back_and_leaving_before_the_count_saves_nothing() {
    let origin = Origin::with(|exchange| {
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk(r#"{"data":[1,2,3],"#)].concat())?;
        exchange.hold();
        exchange.write([chunk(r#""rows":3}"#), chunk("")].concat())
    });
    let (gateway, key) = Gateway::selling(&api(&origin.url(), BY_ROWS));
    let mut client = gateway.connect();
    assert_eq!(client.begin(&get(SHOP).key(&key)).unwrap().status(), 200);
    assert_eq!(client.next_chunk().unwrap().unwrap(), r#"{"data":[1,2,3],"#);
    assert_eq!(gateway.account("acme")["reserved"], "0.50");
    drop(client);
    assert_eq!(gateway.balance(), "0.50");
}

#[test]
fn a_job_is_charged_once_through_the_plan_and_never_refused() {
    let plan = "plans.a = { tiers.shop = [{ up_to = 5, price = 0 }], overage = false }\n";
    let endpoint = "endpoints = [{ id = 'hd', path = '/hd', price = 0.05 }]";
    let (gateway, _) = Gateway::selling(&(plan.to_owned() + &api("http://127.0.0.1:9", endpoint)));
    gateway.set(json!({ "plan": "a" }));
    let report = |gateway: &Gateway, key: &str, body: Value| {
        gateway.admin(
            post("/admin/accounts/acme/usage", body.to_string()).header("Idempotency-Key", key),
        )
    };
    let copies = race(8, |_| report(&gateway, "job-1", json!({ "api": "shop", "units": 7 })));
    assert!(copies.iter().all(|copy| copy.status() == 201));
    let gateway = gateway.kill().serve();
    let repeat = report(&gateway, "job-1", json!({ "api": "shop", "units": 7 }));
    assert_eq!(repeat.header("idempotent-replayed"), Some("true"));
    assert_eq!((gateway.charges().len(), gateway.balance()), (1, "0.98".into()));
    assert_eq!(report(&gateway, "job-1", json!({ "api": "shop", "units": 8 })).status(), 409);

    let dear =
        report(&gateway, "job-2", json!({ "api": "shop", "endpoint": "hd", "units": 20 })).json();
    assert_eq!([&dear["balance"], &dear["owed"]], ["0.00", "0.02"]);
    assert_eq!(gateway.use_units("shop", 0)["entry"]["units"], 0);
    for bad in [
        json!({ "api": "x", "units": 1 }),
        json!({ "api": "shop", "units": -1 }),
        json!({ "api": "shop", "units": 1, "endpoint": "x" }),
    ] {
        assert_eq!(report(&gateway, "job-3", bad).status(), 400);
    }
    gateway.cli(&["account", "charge", "acme", "shop", "3"]).success();
    assert_eq!(gateway.standing(), ["0.00", "0.05"]);
    gateway.verify();
}

#[test]
fn cost_headers_say_what_a_call_costs_and_what_is_left() {
    let origin = Origin::reporting();
    let plan = "plans.a = { tiers.shop = [{ up_to = 5, price = 0 }], credit = 0.04 }\n";
    let endpoints = format!(
        "endpoints = [{{ path = '/pages', {BY_HEADER} }}, {{ path = '/rows', {BY_ROWS} }}]"
    );
    let config = |more| plan.to_owned() + &api(&origin.url(), &format!("{endpoints}\n{more}"));
    let (gateway, key) = Gateway::selling(&config(""));
    assert_eq!(gateway.call("", &key).header("tollgate-cost"), None);
    gateway.reload(&config("cost_headers = true"));
    let told = |request: Request| {
        let response = gateway.send(request.key(&key));
        let names = ["cost", "cost-max", "units", "units-remaining", "credit-remaining", "balance"];
        names
            .map(|name| response.header(&format!("tollgate-{name}")).unwrap_or("-").to_owned())
            .join(" ")
    };
    assert_eq!(told(get(SHOP)), "0.01 - 1 - - 0.98");
    gateway.set(json!({ "plan": "a" }));
    assert_eq!(told(get(&shop("/empty"))), "0.00 - 1 4 0.04 0.98");
    assert_eq!(told(get(&shop("/pages")).header("X-Cost", 3)), "0.00 - 3 1 0.04 0.98");
    assert_eq!(told(get(&shop("/pages")).header("X-Cost", 7)), "0.06 - 7 0 0.00 0.96");
    assert_eq!(told(get(&shop("/rows"))), "- 0.50 - 0 0.00 0.46");
    assert_eq!(told(get(&shop("/status-500"))), "0.00 - - - - -");
}

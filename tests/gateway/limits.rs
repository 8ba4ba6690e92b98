//! Plans, rates and quotas.

use std::time::Duration;

use crate::support::*;

fn rate_headers(response: &Message) -> [u64; 3] {
    ["limit", "remaining", "reset"]
        .map(|name| response.header(&format!("x-ratelimit-{name}")).unwrap().parse().unwrap())
}

#[test]
fn every_limit_on_requests_is_exact_in_a_race_and_retry_after_is_enough() {
    let origin = Origin::start();
    let gateway = Gateway::start(&api(&origin.url(), ""));
    gateway.customer("acme", "100");
    for (limits, verdict) in [
        (json!({ "rpd": 7 }), (429, "limit.rpd")),
        (json!({ "daily_requests": 7 }), (429, "quota.requests.daily")),
        (json!({ "monthly_requests": 7, "daily_requests": 7 }), (429, "quota.requests.monthly")),
        (json!({ "daily_requests": 7, "rpm": 7 }), (429, "quota.requests.daily")),
        (json!({ "daily_cost": "0.075" }), (429, "quota.cost.period")),
        (json!({ "monthly_cost": "0.07" }), (429, "quota.cost.period")),
        (json!({ "lifetime_requests": 7 }), (403, "quota.requests.lifetime")),
        (json!({ "lifetime_cost": "0.07" }), (403, "quota.cost.lifetime")),
    ] {
        gateway.start_of_next_month();
        let key = gateway.key_with(json!({ "limits": limits }));
        assert_eq!(count(&race(20, |_| gateway.call("", &key).status()), 200), 7, "{limits}");
        let refusal = gateway.call("", &key);
        assert_eq!(refusal.verdict(), verdict);
        if verdict.0 == 429 {
            gateway.obey(&refusal);
            assert_eq!(gateway.call("", &key).status(), 200, "{limits}");
        }
    }
    gateway.verify();
}

#[test]
fn a_burst_refills_at_its_rate() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    let (key, started) = (
        gateway.key_with(json!({ "limits": { "rps": 1, "burst": 5 } })),
        std::time::Instant::now(),
    );
    let mut responses = std::iter::repeat_with(|| gateway.call("", &key)).take(50).enumerate();
    let (passed, refusal) = responses.find(|(_, response)| response.status() != 200).unwrap();
    // The real clock refills it too.
    assert!((5..=5 + started.elapsed().as_secs() as usize).contains(&passed), "{passed}");
    assert_eq!(
        (refusal.verdict(), refusal.header("retry-after")),
        ((429, "limit.burst"), Some("1"))
    );
    gateway.obey(&refusal);
    assert_eq!(gateway.call("", &key).status(), 200);
    gateway.advance_clock(Duration::from_hours(1));
    assert_eq!(rate_headers(&gateway.call("", &key))[..2], [5, 4]);
}

#[test]
fn a_concurrent_slot_is_free_again_however_its_call_ends() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    let key = gateway.key_with(json!({ "limits": { "concurrent": 1 } }));
    assert_eq!(
        ["", "/garbage", "/status-500", ""].map(|path| gateway.call(path, &key).status()),
        [200, 502, 500, 200]
    );
    let mut stream = gateway.connect();
    let head = stream.begin(&get(&shop("/stream")).key(&key)).unwrap();
    assert_eq!(gateway.call("", &key).verdict(), (429, "limit.concurrent"));
    drop(stream);
    gateway.log_of(&head);
    assert_eq!(gateway.call("", &key).status(), 200);
}

#[test]
fn a_call_that_one_limit_refuses_uses_up_none_of_the_others() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    gateway.start_of_next_month();
    let key = gateway
        .key_with(json!({ "limits": { "rpd": 9, "monthly_requests": 9, "daily_cost": "0.02" } }));
    gateway.patch("/admin/accounts/acme", json!({ "limits": { "rpm": 1, "lifetime_cost": "9" } }));
    let reasons = |calls| {
        (0..calls).map(|_| gateway.call("", &key).verdict().1.to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(reasons(3), ["", "limit.rpm", "limit.rpm"]);
    gateway.patch("/admin/accounts/acme", json!({ "limits": { "rpm": 9 } }));
    assert_eq!(reasons(3), ["", "quota.cost.period", "quota.cost.period"]);

    let statement = gateway.send(get("/v1/account").key(&key)).json();
    let used = |owner: &str, limit: &str| statement["limits"][owner][limit]["used"].clone();
    assert_eq!(
        [used("key", "rpd"), used("key", "monthly_requests"), used("account", "rpm")],
        [2, 2, 2]
    );
    assert_eq!([used("key", "daily_cost"), used("account", "lifetime_cost")], ["0.02", "0.02"]);
    assert_eq!(
        (&statement["balance"], &statement["usage"][0]["calls"]),
        (&json!("0.98"), &json!(2))
    );
    assert_eq!(gateway.send(get("/v1/account")).status(), 401);
}

#[test]
fn plans_apply_with_overrides_and_change_with_a_reload() {
    let origin = Origin::start();
    let config = |plans: &str| format!("{plans}\n{}", api(&origin.url(), ""));
    let (gateway, plain) =
        Gateway::selling(&config("plans.small = { rpm = 2, rpd = 4 }\nplans.team.rpd = 10"));
    let passes = |key: &str| (0..12).take_while(|_| gateway.call("", key).status() == 200).count();
    gateway.patch("/admin/accounts/acme", json!({ "plan": "team" }));
    let on_plan = gateway.key_with(json!({ "plan": "small" }));
    assert_eq!(passes(&on_plan), 2);
    assert_eq!(passes(&gateway.key_with(json!({ "plan": "small", "limits": { "rpm": 100 } }))), 4);

    gateway.reload(&config("plans.small = { rpm = 3 }\nplans.team.rpd = 10"));
    assert_eq!(passes(&on_plan), 1);
    assert_eq!(passes(&plain), 3, "the account's limit is shared by all its keys");

    gateway.configure(&config("plans.team.rpd = 10"));
    let refusal = gateway.cli(&["reload"]).failure();
    assert!(refusal.contains("the plan `small` is gone, and the key key_"), "{refusal}");
    gateway.configure(&config(""));
    let gateway = gateway.stop().serve();
    assert_eq!(gateway.await_log("first", "acme")["level"], "ERROR");
    assert_eq!(gateway.call("", &plain).verdict(), (500, "access.plan.unknown"));
    assert_eq!(
        gateway.admin(post("/admin/accounts", r#"{"id":"b","plan":"team"}"#)).json()["details"][0]
            ["field"],
        "body.plan"
    );
    gateway.patch("/admin/accounts/acme", json!({ "plan": null }));
    assert_eq!(gateway.call("", &plain).status(), 200);
}

#[test]
fn a_quota_counts_only_billable_calls_and_survives_a_crash_and_a_change() {
    let origin = Origin::start();
    let (gateway, _) =
        Gateway::selling(&api(&origin.url(), "[[apis.endpoints]]\npath = '/free'\nprice = 0"));
    let key = gateway.key_with(json!({ "limits": { "lifetime_requests": 50 } }));
    assert_eq!(
        ["", "/status-500", "/free"].map(|path| gateway.call(path, &key).status()),
        [200, 500, 200]
    );
    gateway.patch("/admin/keys/key_2", json!({ "limits": { "lifetime_requests": 3 } }));
    assert_eq!([(); 2].map(|()| gateway.call("", &key).status()), [200, 403]);

    let gateway = gateway.kill().serve();
    assert_eq!(gateway.call("", &key).status(), 403);
    gateway.patch("/admin/keys/key_2", json!({ "limits": { "lifetime_requests": 4 } }));
    assert_eq!([(); 2].map(|()| gateway.call("", &key).status()), [200, 403]);
}

#[test]
fn responses_say_where_the_caller_stands() {
    let origin = Origin::start();
    let (gateway, unlimited) = Gateway::selling(&api(&origin.url(), ""));
    assert_eq!(gateway.call("", &unlimited).header("x-ratelimit-limit"), None);
    let (key, before) =
        (gateway.key_with(json!({ "limits": { "rpm": 2, "rpd": 50 } })), unix_now());
    let standings = ["", "/garbage", ""].map(|path| rate_headers(&gateway.call(path, &key)));
    assert_eq!(standings.map(|[limit, remaining, _]| (limit, remaining)), [(2, 1), (2, 0), (2, 0)]);
    assert!(
        standings.iter().all(|[.., reset]| (before + 59..=unix_now() + 61).contains(reset)),
        "{standings:?}"
    );

    let key = gateway.key_with(json!({ "limits": { "rpm": 500, "monthly_requests": 100 } }));
    assert_eq!([(); 3].map(|()| rate_headers(&gateway.call("", &key))[1]), [99, 98, 97]);
}

#[test]
fn limits_are_exact_for_five_thousand_busy_keys_among_a_hundred_thousand() {
    let origin = Origin::start();
    let gateway = Gateway::start(&format!(
        "access_log = 'off'\n[[apis]]\nslug = 'shop'\nupstream = '{}'",
        origin.url()
    ));
    let key = |number: usize| format!("imported-key-{number:06}");
    // Unoptimised, one file of them all takes longer than a client waits for an answer.
    for first in (0..100_000).step_by(5_000) {
        let row = |number| format!("account{},{},1\n", number % 100, key(number));
        let rows: String = (first..first + 5_000).map(row).collect();
        let import = post("/admin/keys/import?apis=shop", format!("account,key,rpd\n{rows}"));
        assert_eq!(gateway.admin(import).json()["keys"], 5_000);
    }
    // A sketch such as pingora-limits' would by now refuse most first calls.
    race(4, |thread| {
        let mut client = gateway.connect();
        for number in (thread * 20..100_000).step_by(4 * 20) {
            assert_eq!(
                [(); 2].map(|()| client.send(&get(SHOP).key(&key(number))).unwrap().status()),
                [200, 429]
            );
        }
    });
}

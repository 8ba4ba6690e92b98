//! Top-ups through Stripe Checkout: each paid order is credited once, however its news arrives.

use std::time::Duration;

use crate::cluster::{Cluster, known};
use crate::support::*;

const UNAVAILABLE: (u16, &str) = (503, "payment.provider.unavailable");

/// Returns the state that the customer is shown.
fn come_back(gateway: &Gateway, session: &Value) -> String {
    let path = session["success_url"].as_str().unwrap().strip_prefix(PORTAL_URL).unwrap();
    let page = format!("/#/payment/{}", session["client_reference_id"].as_str().unwrap());
    assert_eq!(gateway.portal(get(path)).header("location"), Some(&*page));
    let answer = gateway.portal(get(&format!("{path}/state"))).json();
    assert_eq!(answer.as_object().unwrap().len(), 1);
    answer["state"].as_str().unwrap().to_owned()
}

fn now(gateway: &Gateway) -> i64 {
    gateway.moved_clock(Duration::ZERO).as_second()
}

#[test]
fn a_402_leads_to_a_top_up_that_is_credited_once_for_good() {
    let (stripe, origin) = (Stripe::start(), Origin::start());
    let (gateway, key) =
        stripe.gateway(&format!("store.retention = '1d'\n{}", api(&origin.url(), "")));
    let refusal = gateway.call("", &key);
    let link = r#"<https://portal.example/#/billing>; rel="payment""#;
    assert_eq!((refusal.status(), refusal.header("link")), (402, Some(link)));
    assert_eq!(refusal.json().as_object().unwrap().len(), 3);
    assert_eq!(gateway.call("", "wrong").header("link"), None);

    let session = stripe.order(&gateway, &key, "20.00");
    assert_eq!((&session["amount_total"], &session["currency"]), (&json!(2000), &json!("usd")));
    let event = stripe.event(COMPLETED, &Stripe::paid(&session));
    assert_eq!(race(16, |_| gateway.portal(event.clone()).status()), [200; 16]);
    assert_eq!(gateway.call("", &key).status(), 200);

    let gateway = gateway.kill().serve();
    gateway.advance_clock(Duration::from_hours(24 * 100));
    wait_until("retention to run", || gateway.charges().is_empty());
    for name in [COMPLETED, "checkout.session.async_payment_succeeded"] {
        let late = stripe.event_with(name, &stripe.pay(&session), json!({ "at": now(&gateway) }));
        assert_eq!(gateway.portal(late).status(), 200);
    }
    assert_eq!(come_back(&gateway, &session), "paid");
    assert_eq!((gateway.balance(), gateway.entries().len()), ("19.99".into(), 1));
    assert_eq!(gateway.entries()[0]["request_id"], session["client_reference_id"]);
    gateway.verify();
}

#[test]
fn with_no_webhook_the_return_or_the_sweep_finds_the_payment() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    let [returned, swept, abandoned, unpaid] =
        ["1", "2", "4", "8"].map(|it| stripe.order(&gateway, &key, it));
    assert_eq!(come_back(&gateway, &returned), "open");
    stripe.pay(&returned);
    assert_eq!((come_back(&gateway, &returned), gateway.balance()), ("paid".into(), "1.00".into()));
    assert_eq!(gateway.portal(get("/return/pay_0")).verdict(), (404, "payment.unknown"));

    stripe.fail_with(Some("error"));
    stripe.pay(&swept);
    stripe.update(&abandoned, json!({ "status": "expired" }));
    stripe.update(&unpaid, json!({ "status": "complete" }));
    assert_eq!(come_back(&gateway, &swept), "open");
    let gateway = gateway.kill().serve();
    gateway.advance_clock(Duration::from_hours(24 * 50));
    gateway.await_log("message", "cannot ask about unfinished payments");
    // Only an answer closes a payment, however old it is.
    assert_eq!(gateway.payments("state"), ["open", "open", "open", "paid"]);

    stripe.fail_with(None);
    gateway.advance_clock(Duration::from_hours(7));
    wait_until("the sweep", || gateway.payments("state") == ["expired", "expired", "paid", "paid"]);
    assert_eq!(gateway.balance(), "3.00");
}

#[test]
fn a_delayed_payment_waits_and_its_events_may_come_in_any_order() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    let (succeeded, failed) =
        ("checkout.session.async_payment_succeeded", "checkout.session.async_payment_failed");
    for (events, state, balance) in [
        (&[COMPLETED][..], "pending", "0.00"),
        (&[COMPLETED, failed], "failed", "0.00"),
        (&[failed, COMPLETED], "failed", "0.00"),
        (&[COMPLETED, succeeded], "paid", "1.00"),
        (&[succeeded, COMPLETED, failed, succeeded], "paid", "2.00"),
        (&["checkout.session.expired", succeeded], "paid", "3.00"),
    ] {
        let paid = Stripe::paid(&stripe.order(&gateway, &key, "1"));
        for &name in events {
            let status = if name.ends_with("expired") { "expired" } else { "complete" };
            let unpaid = with(&paid, json!({ "payment_status": "unpaid", "status": status }));
            stripe.deliver(&gateway, name, if name == succeeded { &paid } else { &unpaid });
        }
        assert_eq!(
            (gateway.payments("state").remove(0), gateway.balance()),
            (state.into(), balance.into()),
            "{events:?}"
        );
    }
}

#[test]
fn a_forged_foreign_or_altered_event_changes_nothing() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    let paid = Stripe::paid(&stripe.order(&gateway, &key, "20"));
    let signed = |options| stripe.event_with(COMPLETED, &paid, options);
    let genuine = stripe.control("event", json!({ "name": COMPLETED, "about": paid }));
    let unsigned = |more: &str| {
        post("/stripe/webhook", format!("{}{more}", genuine["payload"].as_str().unwrap()))
    };
    for forged in [
        unsigned(""),
        unsigned(" ").header("Stripe-Signature", genuine["signature"].as_str().unwrap()),
        signed(json!({ "secret": "whsec_other" })),
        signed(json!({ "secret": "" })),
        signed(json!({ "at": now(&gateway) - 400 })),
    ] {
        assert_eq!(gateway.portal(forged).verdict(), (400, "payment.signature.invalid"));
    }
    for change in [
        json!({ "id": "cs_test_another_product" }),
        json!({ "client_reference_id": "pay_other" }),
        json!({ "amount_total": 50 }),
        json!({ "amount_total": 200_000 }),
        json!({ "amount_total": i64::MAX }),
        json!({ "amount_total": null }),
        json!({ "currency": "mxn" }),
        json!({ "currency": "jpy", "amount_total": 20 }),
        json!({ "mode": "subscription" }),
        json!({ "livemode": true }),
    ] {
        stripe.deliver(&gateway, COMPLETED, &with(&paid, change));
    }
    for fields in [
        json!({ "livemode": true }),
        json!({ "account": "acct_1" }),
        json!({ "type": "invoice.paid" }),
    ] {
        assert_eq!(gateway.portal(signed(json!({ "fields": fields }))).status(), 200);
    }
    assert_eq!((gateway.payments("state"), gateway.entries()), (vec![json!("open")], vec![]));
    stripe.deliver(
        &gateway,
        COMPLETED,
        &with(&paid, json!({ "payment_status": "no_payment_required" })),
    );
    assert_eq!(gateway.balance(), "0.00");
    let counted = |outcome| {
        gateway.metric(&format!("tollgate_payment_events_total{{outcome=\"{outcome}\"}}"))
    };
    assert_eq!(["bad_signature", "mismatched"].map(counted), [Some(5.0), Some(9.0)]);

    assert_eq!(gateway.send(signed(json!({}))).status(), 404);
    assert_eq!(gateway.portal(post("/stripe/webhook", vec![b' '; 256 * 1024 + 1])).status(), 413);
    stripe.deliver(&gateway, COMPLETED, &paid);
    assert_eq!(gateway.balance(), "20.00");
}

#[test]
fn an_order_survives_stripes_failures_and_is_made_once() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    let order =
        |name: &str, amount| gateway.send(top_up(&key, amount).header("Idempotency-Key", name));
    for (fault, sessions) in [("error", 1), ("no answer", 2)] {
        stripe.fail_with(Some(fault));
        let refusal = order(fault, "5");
        assert_eq!((refusal.verdict(), refusal.header("retry-after")), (UNAVAILABLE, Some("5")));
        assert!(gateway.log_of(&refusal).to_string().contains("Stripe: "));
        assert_eq!(gateway.payments("id").len(), sessions - 1);

        stripe.fail_with(None);
        let answers = race(4, |_| order(fault, "5.00"));
        assert!(answers.iter().all(|it| it.status() == 201 && it.json() == answers[0].json()));
        assert_eq!(stripe.control("settings", json!({}))["sessions"], sessions);
        assert_eq!(order(fault, "5").header("idempotent-replayed"), Some("true"));
        assert_eq!(order(fault, "6").verdict(), (409, "idempotency.conflict"));
    }
    let config = format!("{PORTAL}{}", stripe.config());
    for broken in [
        config.replace(STRIPE_KEY, "sk_test_wrong"),
        config.replace(&stripe.0.url, &ClosedPort::new().url()),
    ] {
        gateway.reload(&broken);
        assert_eq!(gateway.send(top_up(&key, "5")).verdict(), UNAVAILABLE);
    }
    assert!(!gateway.process.lines().concat().contains("sk_test"));
}

#[test]
fn the_secret_key_goes_only_to_a_trusted_server() {
    let authority = Identity::authority();
    let server = Origin::tls(authority.issue("127.0.0.1").acceptor());
    for (trusted, hits) in [(&Identity::authority(), 0), (&authority, 1)] {
        let site = Site::new(&format!(
            "{PORTAL}stripe = {{ secret_key = '{STRIPE_KEY}', webhook_secret = 'a', api_url = '{}' }}",
            server.url().replace("http:", "https:")
        ));
        site.write("roots.pem", trusted.certificate_pem());
        let process =
            Process::spawn(site.command(&["serve"]).env("SSL_CERT_FILE", site.path("roots.pem")));
        let gateway = Gateway::attach(site, process);
        // Whether or not it is reached, the server does not answer as Stripe would.
        assert_eq!(
            gateway.send(top_up(&gateway.customer("acme", "0"), "5")).verdict(),
            UNAVAILABLE
        );
        assert_eq!(server.hits(), hits);
    }
    assert_eq!(server.last().header("authorization"), Some(&*format!("Bearer {STRIPE_KEY}")));
}

#[test]
fn amounts_have_bounds_and_each_currency_its_own_units() {
    let stripe = Stripe::start();
    for (settings, amount, minor_units, refused) in [
        ("", "0.50", 50, &["0.49", "10000.01", "1.001", "0", "-5", "1e3", "922337203685.47"][..]),
        ("currency = 'jpy'", "500", 500, &["49", "500.50", "1000001"]),
        ("currency = 'ISK'", "500", 50_000, &["500.50"]),
        ("currency = 'HUF'", "500.50", 50_050, &["500.505"]),
        ("stripe.min_amount = 0.01\nstripe.max_amount = 5", "5", 500, &["0.10", "5.01"]),
    ] {
        let (gateway, key) = stripe.gateway(settings);
        for amount in refused {
            assert_eq!(
                gateway.send(top_up(&key, amount)).json()["details"][0]["field"],
                "body.amount",
                "{amount}"
            );
        }
        let session = stripe.order(&gateway, &key, amount);
        assert_eq!(session["amount_total"], minor_units);
        stripe.deliver(&gateway, COMPLETED, &Stripe::paid(&session));
        assert_eq!(gateway.balance().parse::<f64>(), amount.parse());
    }
}

#[test]
fn only_a_working_key_orders_and_only_so_many_at_once() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    assert_eq!(gateway.send(top_up("wrong", "5")).status(), 401);
    assert_eq!(gateway.send(get("/v1/account/top-ups").key(&key)).status(), 405);
    for (fault, orders, status) in [(Some("no answer"), 3, 503), (None, 100, 201)] {
        stripe.fail_with(fault);
        assert!((0..orders).all(|_| gateway.send(top_up(&key, "5")).status() == status));
    }
    let refusal = gateway.send(top_up(&key, "5"));
    assert_eq!(refusal.verdict(), (429, "payment.too_many_open"));
    gateway.obey(&refusal);
    assert_eq!(gateway.send(top_up(&key, "5")).status(), 201);
    gateway.admin_ok("/admin/accounts/acme/suspend", json!({}));
    assert_eq!(gateway.send(top_up(&key, "5")).status(), 403);

    let origin = Origin::start();
    let gateway = Gateway::start(&format!("{PORTAL}{}", api(&origin.url(), "")));
    let key = gateway.customer("acme", "0");
    assert_eq!(gateway.send(top_up(&key, "5")).status(), 404);
    assert_eq!(
        gateway.portal(post("/stripe/webhook", "{}")).verdict(),
        (404, "portal.not_configured")
    );
    assert_eq!(
        (gateway.call("", &key).status(), gateway.call("", &key).header("link")),
        (402, None)
    );
}

#[test]
fn two_nodes_credit_once_and_acknowledge_only_what_is_stored() {
    let (stripe, mut cluster) = (Stripe::start(), Cluster::start());
    let nodes = cluster.nodes::<2>(&format!("{PORTAL}{}", stripe.config()));
    let key = known(&nodes, nodes[0].customer("acme", "0"));
    for round in 0..5 {
        let session = stripe.pay(&stripe.order(&nodes[round % 2], &key, "1"));
        let event = stripe.event(COMPLETED, &session);
        race(8, |index| match index {
            0..6 => assert_eq!(nodes[index % 2].portal(event.clone()).status(), 200),
            _ => assert_eq!(come_back(&nodes[index % 2], &session), "paid"),
        });
    }
    assert_eq!(nodes[1].balance(), "5.00");

    let event = stripe.event(COMPLETED, &Stripe::paid(&stripe.order(&nodes[0], &key, "2")));
    cluster.postgres.stop();
    assert_eq!(nodes[1].portal(event.clone()).status(), 503);
    cluster.postgres.start();
    wait_until("the retry to be taken", || nodes[1].portal(event.clone()).status() == 200);
    assert_eq!(nodes[0].balance(), "7.00");
    nodes[0].verify();
}

#[test]
fn a_kill_among_webhooks_loses_and_doubles_none() {
    let stripe = Stripe::start();
    let (gateway, key) = stripe.gateway("");
    let events: Vec<_> = (0..24)
        .map(|_| stripe.event(COMPLETED, &Stripe::paid(&stripe.order(&gateway, &key, "1"))))
        .collect();
    let (address, pid) = (gateway.portal_address(), gateway.pid);
    let is_acknowledged = race(events.len(), |index| {
        let response = Client::connect(address).and_then(|mut it| it.send(&events[index]));
        if index == 0 {
            signal(pid, rustix::process::Signal::KILL);
        }
        response.is_ok_and(|it| it.status() == 200)
    });
    let gateway = gateway.kill().serve();
    let states = gateway.payments("state").into_iter().rev();
    assert!(is_acknowledged[0]);
    assert!(
        states.zip(is_acknowledged).all(|(state, acknowledged)| state == "paid" || !acknowledged)
    );
    assert!(events.into_iter().all(|event| gateway.portal(event).status() == 200));
    assert_eq!(gateway.balance(), "24.00");
    gateway.verify();
}

#[test]
fn payments_and_sessions_move_into_postgres() {
    let (stripe, postgres) = (Stripe::start(), Postgres::new());
    let config = format!("{PORTAL}{}", stripe.config());
    let gateway = Site::on_sqlite(&config).serve();
    let (key, visitor) = (gateway.customer("acme", "0"), gateway.sign_in("acme"));
    let sessions = ["1", "2"].map(|amount| Stripe::paid(&stripe.order(&gateway, &key, amount)));
    stripe.deliver(&gateway, COMPLETED, &sessions[0]);
    let site = gateway.stop();
    site.configure(&format!("store.postgres = '{}'\n{config}", postgres.url()));
    site.run(&["ledger", "migrate"]).success();

    let gateway = site.serve();
    let later = Stripe::paid(&stripe.order(&gateway, &key, "4"));
    sessions.iter().chain([&later]).for_each(|it| stripe.deliver(&gateway, COMPLETED, it));
    assert_eq!(visitor.get(&gateway, "/api/account").json()["balance"], "7.00");
    gateway.verify();
}

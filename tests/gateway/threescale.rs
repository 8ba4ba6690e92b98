//! The 3scale Service Management API.

use std::time::Duration;

use crate::support::*;

/// `hits` costs 0.01, and so does `search`; `export` costs 0.05; `megabytes` is free and stands alone.
const SERVICES: &str = "
    plans.gold.metrics = { search = { minute = 2, eternity = 100 } }
    [[apis]]\nid = '42'\nslug = 'shop'\nprice = 0.01\nprovider_key = 'pk'\nservice_token = 'st'\noauth = true\nreferrer_filters_required = true
    metrics = [{ name = 'search', parent = 'hits' }, { name = 'export', parent = 'search', price = 0.05 }, { name = 'megabytes' }]
    [[apis]]\nslug = 'plain'\nprovider_key = 'pk'";

fn service() -> (Gateway, String) {
    let (gateway, key) = Gateway::selling(SERVICES);
    gateway.start_of_next_month();
    (gateway, key)
}

fn ask(operation: &str, query: &str) -> Request {
    get(&format!("/transactions/{operation}.xml?{query}"))
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start)
        .and_then(|(_, rest)| rest.split_once(end))
        .map_or("", |(inside, _)| inside)
}

fn current_values(response: &Message) -> Vec<u64> {
    response
        .text()
        .split("<usage_report ")
        .skip(1)
        .map(|report| between(report, "<current_value>", "<").parse().unwrap())
        .collect()
}

#[test]
fn the_3scale_python_client_authorizes_counts_and_reports() {
    let (gateway, _) = Gateway::selling(SERVICES);
    let key = gateway.key_with(
        json!({ "app_id": "legacy-app", "plan": "gold", "limits": { "lifetime_requests": 4 } }),
    );
    run(python("clients/threescale_client.py").args([&format!("http://{}", gateway.address), &key]))
        .success();
    assert_eq!(gateway.balance(), "0.95");
    gateway.verify();
}

#[test]
fn every_error_and_denial_has_the_contracts_code() {
    let (gateway, key) = service();
    let picky = gateway.key_with(json!({ "referrers": ["*.example.com", "a*b*c"], "redirect_url": "https://app.example/back" }));
    let revoked = gateway.key_with(json!({}));
    gateway.admin_ok("/admin/keys/key_3/revoke", json!({}));
    let foreign = gateway.issue(json!({ "account": "acme", "apis": ["plain"] }));
    let authrep = |query: &str| ask("authrep", &format!("provider_key=pk&{query}"));
    let report = |form: &str| post("/transactions.xml", format!("provider_key=pk&{form}"));
    let one = format!("transactions[0][user_key]={key}&transactions[0][usage][hits]=1");
    for (request, status, code, message) in [
        (ask("authorize", "user_key=x"), 403, "provider_key_or_service_token_required", ""),
        (
            ask("authorize", "provider_key=%3C%26%01"),
            403,
            "provider_key_invalid",
            "provider key \"&lt;&amp;\u{fffd}\" is invalid",
        ),
        (ask("authorize", "service_token=pk&service_id=42"), 403, "service_token_invalid", ""),
        (ask("authorize", "service_token=st"), 422, "service_id_missing", ""),
        (authrep("service_id=7"), 404, "service_id_invalid", ""),
        (authrep("user_key=%FF"), 400, "not_valid_data", ""),
        (authrep(&format!("user_key={key}&usage=1")), 400, "bad_request", ""),
        (authrep(""), 403, "authentication_error", ""),
        (authrep("user_key=a&app_id=b"), 403, "authentication_error", ""),
        (authrep("user_key=x"), 403, "user_key_invalid", r#"user key "x" is invalid"#),
        (
            authrep(&format!("user_key={foreign}")),
            403,
            "user_key_invalid",
            r#"user key "tg_l..." is invalid"#,
        ),
        (
            authrep("app_id=x"),
            404,
            "application_not_found",
            r#"application with id="x" was not found"#,
        ),
        (authrep(&format!("user_key={key}&user_id=u")), 400, "end_users_no_longer_supported", ""),
        (
            authrep(&format!("user_key={key}&usage[x]=1")),
            404,
            "metric_invalid",
            r#"metric "x" is invalid"#,
        ),
        (authrep(&format!("user_key={key}&usage[hits]=-1")), 422, "usage_value_invalid", ""),
        (
            authrep("app_id=key_1&app_key="),
            409,
            "application_key_invalid",
            "application key is missing",
        ),
        (
            authrep(&format!("app_id=key_1&app_key={picky}")),
            409,
            "application_key_invalid",
            r#"application key "tg_l..." is invalid"#,
        ),
        (authrep(&format!("user_key={picky}")), 409, "referrer_not_allowed", "referrer is missing"),
        (
            authrep(&format!("user_key={picky}&referrer=example.com.evil")),
            409,
            "referrer_not_allowed",
            r#"referrer "example.com.evil" is not allowed"#,
        ),
        (
            authrep(&format!("user_key={revoked}")),
            409,
            "application_not_active",
            "application is not active",
        ),
        (
            authrep(&format!("user_key={key}&usage[hits]=101")),
            409,
            "limits_exceeded",
            "usage limits are exceeded",
        ),
        (
            ask("authorize", &format!("provider_key=pk&user_key={key}&usage[hits]=101")),
            409,
            "limits_exceeded",
            "",
        ),
        (
            ask("oauth_authorize", "provider_key=pk&service_id=plain&app_id=key_1"),
            409,
            "oauth_not_enabled",
            "oauth is not enabled",
        ),
        (
            ask("oauth_authrep", "provider_key=pk&app_id=key_2&redirect_uri=x"),
            409,
            "redirect_uri_invalid",
            r#"redirect_uri "x" is invalid"#,
        ),
        (
            ask("oauth_authrep", "provider_key=pk&app_id=key_2&redirect_url=x"),
            409,
            "redirect_url_invalid",
            "",
        ),
        (report(&one).header("Content-Type", "application/json"), 400, "content_type_invalid", ""),
        (report("transactions="), 400, "transactions_is_blank", ""),
        (report("transactions[0]=x"), 400, "transactions_format_invalid", ""),
        (report(&format!("{one}&usage[hits]=1")), 422, "required_params_missing", ""),
        (
            report(&format!("{one}&transactions[0][timestamp]=2001-01-01+00:00:00")),
            400,
            "transaction_timestamp_not_within_range",
            "",
        ),
    ] {
        let response = gateway.send(request.header("3scale-options", "rejection_reason_header=1"));
        let text = response.text();
        let found = response.header("3scale-rejection-reason").unwrap_or(between(
            &text,
            r#"<error code=""#,
            "\"",
        ));
        assert_eq!((response.status(), found), (status, code), "{text}");
        assert!(message.is_empty() || text.contains(&format!(">{message}</")), "{text}");
    }
    assert_eq!(gateway.balance(), "1.00", "a batch with one bad transaction counts none");

    for referrer in ["*", "www.example.com", "aXbYc"] {
        assert_eq!(
            gateway.send(authrep(&format!("user_key={picky}&referrer={referrer}"))).status(),
            200
        );
    }
    let oauth = gateway
        .send(ask("oauth_authorize", "service_token=st&service_id=42&app_id=key_2&referrer=*"))
        .text();
    assert_eq!(
        between(&oauth, "<application>", "</application>"),
        "<id>key_2</id><key></key><redirect_url>https://app.example/back</redirect_url>"
    );
    assert_eq!(
        gateway.call("", &key).verdict(),
        (404, "route.api.unknown"),
        "it has no upstream to proxy to"
    );
}

#[test]
fn usage_climbs_the_hierarchy_and_is_held_to_the_limits_it_touches() {
    let (gateway, _) = service();
    let key = gateway.key_with(json!({ "plan": "gold", "limits": { "daily_requests": 50, "metrics": { "hits": { "day": 10 } } } }));
    let send = |operation, usage: &str, options| {
        gateway.send(
            ask(operation, &format!("provider_key=pk&user_key={key}&{usage}"))
                .header("3scale-options", options),
        )
    };
    let limit_headers = |response: &Message| {
        ["remaining", "max-value"]
            .map(|name| response.header(&format!("3scale-limit-{name}")).map(str::to_owned))
    };

    let first = send("authrep", "usage[export]=1&usage[hits]=2", "limit_headers=1&hierarchy=1");
    let text = first.text();
    let day = between(&text, "<period_start>", " ");
    let hits_today = format!(
        r#"<status><authorized>true</authorized><plan>gold</plan><usage_reports><usage_report metric="hits" period="day"><period_start>{day} 00:00:00 +0000</period_start>"#
    );
    assert!(
        text.contains(&hits_today)
            && text.contains(r#"period="eternity"><max_value>100</max_value>"#),
        "{text}"
    );
    assert!(text.ends_with(r#"<hierarchy><metric name="hits" children="search"/><metric name="search" children="export"/></hierarchy></status>"#));
    assert_eq!(
        (current_values(&first), limit_headers(&first)),
        (vec![3, 1, 1], [Some("1".into()), Some("2".into())])
    );
    assert_eq!(gateway.balance(), "0.93");

    assert_eq!(current_values(&send("authorize", "usage[search]=1", "")), [3, 1, 1]);
    assert_eq!(send("authorize", "usage[search]=2", "").status(), 409);
    assert_eq!(current_values(&send("authrep", "usage[search]=1", "flat_usage=1")), [3, 2, 2]);
    let denied = send("authrep", "usage[search]=1", "no_body=1&limit_headers=1");
    assert_eq!(
        (denied.status(), denied.body.len(), limit_headers(&denied)[0].as_deref()),
        (409, 0, Some("0"))
    );
    assert_eq!(current_values(&send("authrep", "usage[hits]=1", "")), [4, 2, 2]);
    assert_eq!(
        limit_headers(&send("authrep", "usage[megabytes]=9", "limit_headers=1")),
        [Some("-1".into()), None]
    );

    gateway.advance_clock(Duration::from_secs(
        denied.header("3scale-limit-reset").unwrap().parse().unwrap(),
    ));
    assert_eq!(current_values(&send("authrep", "usage[search]=1", "")), [5, 1, 3]);
    let listed = gateway.send(
        ask("authorize", &format!("provider_key=pk&app_id=key_2&app_key={key}"))
            .header("3scale-options", "list_app_keys=1"),
    );
    assert!(
        listed
            .text()
            .contains(&format!(r#"<app_keys app="key_2" svc="42"><key id="{key}"/></app_keys>"#))
    );
}

#[test]
fn racing_authreps_never_overshoot() {
    let (gateway, _) = service();
    let key = gateway.key_with(json!({ "limits": { "daily_requests": 30 } }));
    let statuses = race(100, |_| {
        gateway
            .send(ask("authrep", &format!("provider_key=pk&user_key={key}&usage[search]=1")))
            .status()
    });
    assert_eq!(
        (count(&statuses, 200), count(&statuses, 409), gateway.balance().as_str()),
        (30, 70, "0.70")
    );
}

#[test]
fn an_accepted_report_passes_the_limits_and_survives_a_crash() {
    let (gateway, _) = Gateway::selling(SERVICES);
    let key = gateway.key_with(json!({ "limits": { "lifetime_requests": 5 } }));
    let part = |name: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let form = part("provider_key", "pk")
        + &part("transactions[0][app_id]", "key_2")
        + &part("transactions[0][usage][hits]", "130")
        + "--b--\r\n";
    assert_eq!(
        gateway
            .send(
                post("/transactions.xml", form)
                    .header("Content-Type", "multipart/form-data; boundary=b")
            )
            .status(),
        202
    );

    let gateway = gateway.kill().serve();
    let status = gateway.send(ask("authorize", &format!("provider_key=pk&user_key={key}")));
    assert_eq!(
        (status.status(), current_values(&status), status.text().contains(r#"exceeded="true""#)),
        (409, vec![130], true)
    );
    let entry = &gateway.charges()[0];
    assert_eq!(
        json!([entry["amount"], entry["uncollected"], gateway.balance()]),
        json!(["-1.00", "0.30", "0.00"])
    );
    gateway.verify();
}

#[test]
fn a_report_that_empties_the_balance_ends_authorisation_at_once() {
    let (gateway, key) = service();
    let authorize = || {
        let query = format!("provider_key=pk&user_key={key}&usage[hits]=1");
        gateway.send(ask("authorize", &query)).status()
    };
    assert_eq!(authorize(), 200);
    let form =
        format!("provider_key=pk&transactions[0][user_key]={key}&transactions[0][usage][hits]=130");
    assert_eq!(gateway.send(post("/transactions.xml", form)).status(), 202);
    assert_eq!(authorize(), 409);
}

#[test]
fn unfinished_bodies_without_a_credential_do_not_keep_reports_out() {
    let (gateway, key) = Gateway::selling(&format!("clients.buffer_bytes = 2097152\n{SERVICES}"));
    let squat = |bytes: usize| {
        let mut client = gateway.connect();
        let head = request("POST", "/transactions.xml").header("Content-Length", bytes + 1);
        let _ = client.write([head.bytes(), vec![b'x'; bytes]].concat());
        client
    };
    for padding in [0, 300_000] {
        // Ever smaller, so that between them they leave no room at all.
        let _squatters: Vec<_> =
            (0..20).rev().flat_map(|n| [squat(1 << n), squat(1 << n)]).collect();
        let form = format!(
            "log={}&transactions[0][user_key]={key}&transactions[0][usage][hits]=1&provider_key=pk",
            "x".repeat(padding)
        );
        assert_eq!(gateway.send(post("/transactions.xml", form)).status(), 202, "{padding}");
    }
    assert_eq!(gateway.balance(), "0.98");
}

#[test]
fn no_spelling_of_usage_is_ignored() {
    let (gateway, key) = service();
    let authrep = |usage| {
        gateway.send(ask("authrep", &format!("provider_key=pk&user_key={key}&{usage}"))).status()
    };
    assert_eq!(
        ["%5Busage%5D%5Bhits%5D=1", "[usage][hits]=1", "usage%5bhits%5d=1"].map(authrep),
        [200; 3]
    );
    for usage in [
        "usage=1",
        "usage[]=1",
        "usage.hits=1",
        "Usage[hits]=1",
        "amp;usage[hits]=1",
        "%255Busage%255D=1",
    ] {
        assert_eq!(authrep(usage), 400, "{usage}");
    }
    let form = format!(
        "provider_key=pk&[transactions][0][user_key]={key}&[transactions][0][usage][hits]=1"
    );
    assert_eq!(gateway.send(post("/transactions.xml", form)).status(), 202);
    assert_eq!(gateway.balance(), "0.96");
}

#[test]
fn limit_headers_tell_of_the_rate_or_balance_that_ran_out() {
    let (gateway, _) = service();
    let key = gateway.key_with(json!({ "limits": { "rpm": 1, "monthly_requests": 1000 } }));
    let authrep = |key: &str| {
        let request = ask("authrep", &format!("provider_key=pk&user_key={key}&usage[hits]=1"));
        let response = gateway.send(request.header("3scale-options", "limit_headers=1"));
        let figure = |name| response.header(name).unwrap().parse::<i64>().unwrap();
        (response.status(), figure("3scale-limit-remaining"), figure("3scale-limit-reset"))
    };
    assert!(matches!(authrep(&key), (200, 0, 40..=61)));
    assert!(matches!(authrep(&key), (409, 0, 40..=61)));
    assert_eq!(authrep(&gateway.customer("broke", "0")), (409, 0, -1));
}

#[test]
fn an_oauth_service_takes_an_application_without_its_key_but_not_with_a_blank_one() {
    let (gateway, _) = service();
    gateway.key_with(json!({ "redirect_url": "back" }));
    let send = |operation, more: &str| {
        gateway.send(ask(operation, &format!("provider_key=pk&app_id=key_2{more}")))
    };
    for operation in ["authorize", "authrep", "oauth_authorize", "oauth_authrep"] {
        assert_eq!(send(operation, "").status(), 200, "{operation}");
        assert!(
            send(operation, "&app_key=").text().contains("application key is missing"),
            "{operation}"
        );
    }
    assert_eq!(send("authrep", "&service_id=plain").status(), 409);
    assert!(
        send("oauth_authorize", "&redirect_uri=back")
            .text()
            .contains("<redirect_uri>back</redirect_uri>")
    );
    assert_eq!(send("oauth_authorize", "&redirect_url=back&redirect_uri=other").status(), 200);
    assert_eq!(gateway.send(get("/status")).json()["status"], "ok");
}

#[test]
fn a_report_takes_ten_thousand_transactions_and_skips_those_without_usage() {
    let (gateway, key) = Gateway::selling(SERVICES);
    gateway.credit("acme", "100");
    let now = jiff::Timestamp::now().strftime("%Y-%m-%d+%H:%M:%S++0000");
    let report = |count: usize| {
        let fields = (0..count).map(|number| {
            let name = format!("&transactions%5B{number}%5D");
            let usage =
                if number == 0 { String::new() } else { format!("{name}%5Busage%5D%5Bhits%5D=1") };
            format!("{name}%5Buser_key%5D={key}{name}%5Btimestamp%5D={now}{usage}")
        });
        gateway.send(post(
            "/transactions.xml",
            format!("provider_key=pk{}", fields.collect::<String>()),
        ))
    };
    assert_eq!([report(1).status(), report(10_000).status()], [202; 2]);
    assert!(report(10_001).text().contains("at most 10,000 transactions"));
    assert_eq!(gateway.balance(), "1.01");
}

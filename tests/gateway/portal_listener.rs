//! The portal's own listener: its settings, TLS, upgrades, and what it refuses to wait for.

use crate::support::*;

#[test]
fn a_bad_setting_is_refused_with_its_cause() {
    let stripe = |key: &str, secret: &str| {
        format!("stripe = {{ secret_key = '{key}', webhook_secret = '{secret}' }}\n")
    };
    let paying = format!("{PORTAL}{}", stripe("sk_test_hunter2", "hunter2"));
    let shop =
        |more: &str| format!("{PORTAL}portal.apis = 'shop'\n{}", api("http://127.0.0.1:9", more));
    for (config, cause) in [
        (
            format!("{PORTAL}{}", stripe("sk_test_hunter2", " ")),
            "stripe.webhook_secret: expected a quoted string that is not empty",
        ),
        (format!("{PORTAL}{}", stripe("", "hunter2")), "stripe.secret_key: expected a quoted"),
        (format!("{PORTAL}{}", stripe("pk_test_hunter2", "hunter2")), "starts with sk_"),
        (stripe("sk_test_hunter2", "hunter2"), "[stripe] needs [portal]"),
        (format!("{paying}currency = 'UGX'"), "other than UGX"),
        (format!("{paying}currency = 'credits'"), "three-letter"),
        ("currency = '<b>'".into(), "1 to 12 letters"),
        (paying.replace(" }", ", min_amount = 5, max_amount = 4 }"), "expected 5.00 to 999999.99"),
        (paying.replace(" }", ", min_amount = 0 }"), "expected 0.01 to"),
        (PORTAL.replace(".example", ".example/portal"), "without a path"),
        (PORTAL.replace(PORTAL_URL, "*"), "expected an origin"),
        (format!("{PORTAL}portal.api_url = '{PORTAL_URL}/api'"), "an origin of its own"),
        (format!("{PORTAL}portal.signup.per_hour = 5"), "needs [portal.oidc]"),
        (
            format!(
                "{PORTAL}portal.signup.plan = 'gold'\nportal.oidc = {{ issuer = '{PORTAL_URL}', client_id = 'a' }}"
            ),
            "no plan is called `gold`",
        ),
        (format!("{PORTAL}portal.apis = 'shop'"), "no API has the slug or id `shop`"),
        (shop("auth = 'signed'"), "cannot be called with a plain key"),
        (shop("example.path = 'a b'"), "starts with `/`"),
    ] {
        let output = Site::on_sqlite(&config).run(&["check"]).failure();
        assert!(output.contains(cause) && !output.contains("hunter2"), "{config}\n{output}");
    }
}

#[test]
fn it_uses_the_gateways_certificate() {
    let (site, authority) = (
        Site::new(&format!("tls.cert = 'cert.pem'\ntls.key = 'key.pem'\n{PORTAL}")),
        Identity::authority(),
    );
    site.install_certificate(&authority);
    let gateway = site.serve();
    let client = authority.trusting().build().unwrap();
    let page = client.get(format!("https://{}/", gateway.portal_address())).send().unwrap();
    assert!(
        page.headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .contains("frame-ancestors 'none'")
    );
    assert!(page.text().unwrap().contains("/assets/portal/main.js"));
    assert!(Client::connect(gateway.portal_address()).unwrap().send(&get("/")).is_err());
}

#[test]
fn an_upgrade_adds_the_listener_and_the_next_keeps_it_and_its_sessions() {
    let (mut gateway, _) = Gateway::selling("");
    assert_eq!(gateway.await_log("message", "serving")["portal"], Value::Null);
    gateway.configure(PORTAL);
    gateway.upgrade();
    let (address, visitor) = (gateway.portal_address(), gateway.sign_in("acme"));
    let (mut client, body) =
        (Client::connect(address).unwrap(), json!({ "code": gateway.link("acme") }).to_string());
    let head = request("POST", "/api/sign-in/link")
        .header("Origin", PORTAL_URL)
        .header("Content-Length", body.len());
    assert_eq!(client.begin(&head.header("Expect", "100-continue")).unwrap().status(), 100);

    gateway.upgrade();
    client.write(body).unwrap();
    assert_eq!(client.receive().unwrap().status(), 200);
    assert_eq!((gateway.portal_address(), visitor.account(&gateway)), (address, json!("acme")));
}

#[test]
fn a_slow_large_or_hasty_visitor_is_refused() {
    let gateway = Gateway::start(&format!(
        "{PORTAL}clients.header_timeout = '300ms'\nclients.trusted_proxies = ['127.0.0.1']"
    ));
    let connect = || Client::connect(gateway.portal_address()).unwrap();
    for sent in ["", "GET / HTTP/1.1\r\n"] {
        let mut client = connect();
        client.write(sent).unwrap();
        assert!(client.is_closed());
    }
    assert!(
        !connect()
            .send(&get("/").header("X-Large", "x".repeat(40_000)))
            .is_ok_and(|it| it.status() != 431)
    );
    let large = post("/api/sign-in/link", vec![b' '; 64 * 1024 + 1]);
    assert_eq!(Visitor::default().send(&gateway, large).status(), 413);

    let from = |address: &str| get("/api/site").header("X-Forwarded-For", address);
    let mut client = connect();
    let mut answers = (0..5000).map(|_| client.send(&from("192.0.2.1")).unwrap());
    assert!(answers.find(|it| it.status() != 200).unwrap().verdict().0 == 429);
    assert!((0..20).all(|_| gateway.portal(from("192.0.2.2")).status() == 200));
}

#[test]
fn refusals_cannot_fill_the_log() {
    let gateway = Gateway::start(PORTAL);
    let mut client = Client::connect(gateway.portal_address()).unwrap();
    assert!((0..2000).all(|_| client.send(&get("/x")).unwrap().status() == 404));
    gateway.advance_clock(std::time::Duration::from_secs(1));
    gateway.log_of(&gateway.portal(get("/x")));
    assert!(gateway.logged("reason", "route.not_found").len() < 2000);
}

#[test]
fn a_trusted_balancer_must_send_a_proxy_header() {
    let balancer = "clients.proxy_protocol = true\nclients.trusted_proxies = ['127.0.0.1']";
    let gateway = Gateway::start(&format!("{PORTAL}{balancer}"));
    let statuses = ["PROXY TCP4 203.0.113.7 192.0.2.1 5000 443\r\n", ""].map(|header| {
        let mut client = Client::connect(gateway.portal_address()).unwrap();
        client
            .write(header)
            .and_then(|()| client.send(&get("/api/site")))
            .ok()
            .map(|it| it.status())
    });
    assert_eq!(statuses, [Some(200), None]);
}

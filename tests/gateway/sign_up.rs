//! Signing in and up by OpenID Connect, against `oauth2-mock-server`.

use crate::cluster::Cluster;
use crate::support::*;

const FAILED: (u16, &str) = (401, "portal.sign_in.failed");
const SIGN_UP: &str =
    "portal.signup.trial_credit = '0.50'\nportal.signup.plan = 'starter'\nplans.starter.rpm = 60\n";

/// A browser that the provider has sent back, and what it was sent back with.
struct Returned(Visitor, Value);

fn visit(provider: &Peer, gateway: &Gateway, query: &[(&str, &str)]) -> Returned {
    let begun = Visitor::default().post(gateway, "/api/sign-in/oidc", json!({}));
    let visitor = Visitor::given(&begun);
    let mut url = url::Url::parse(begun.json()["url"].as_str().unwrap()).unwrap();
    assert!(url.as_str().contains("code_challenge_method=S256"));
    url.query_pairs_mut().extend_pairs(query);
    let back = provider.send(get(&url[url::Position::BeforePath..]));
    let back = url::Url::parse(back.header("location").unwrap()).unwrap();
    assert_eq!(&back[..url::Position::AfterPath], format!("{PORTAL_URL}/sign-in/callback"));
    Returned(visitor, back.query_pairs().map(|(name, value)| (name.into_owned(), value)).collect())
}

impl Returned {
    fn finish(&self, gateway: &Gateway) -> Message {
        self.0.post(gateway, "/api/sign-in/oidc/finish", self.1.clone())
    }
}

fn sign_in(provider: &Peer, gateway: &Gateway, claims: Value) -> Message {
    visit(provider, gateway, &[("claims", &claims.to_string())]).finish(gateway)
}

fn accounts(gateway: &Gateway) -> Vec<Value> {
    gateway.list("/admin/accounts?limit=100", "accounts")
}

#[test]
fn a_person_gets_one_account_and_one_trial_on_any_node() {
    let ((provider, oidc), cluster) = (identity_provider(), Cluster::start());
    let nodes = cluster.nodes::<2>(&format!("{PORTAL}{oidc}{SIGN_UP}"));
    let returned: Vec<_> = (0..6).map(|index| visit(&provider, &nodes[index % 2], &[])).collect();
    let visitors =
        race(6, |index| Visitor::given(&returned[index].finish(&nodes[(index + 1) % 2])));
    let [account] = &accounts(&nodes[0])[..] else { panic!("not one account") };
    assert_eq!(
        [&account["balance"], &account["plan"], &account["email"]],
        ["0.50", "starter", "ada@example.com"]
    );
    assert!(visitors.iter().all(|it| it.account(&nodes[1]) == account["id"]));

    let path = format!("/admin/accounts/{}/remove-identity", account["id"].as_str().unwrap());
    assert_eq!(nodes[0].admin_ok(&path, json!({ "subject": "ada" }))["identities"], json!([]));
    assert_eq!(visitors[0].account(&nodes[1]), Value::Null);
    Visitor::given(&sign_in(&provider, &nodes[1], json!({})));
    // The same address, which the provider does not vouch for, and the name of an existing account.
    Visitor::given(&sign_in(
        &provider,
        &nodes[0],
        json!({ "sub": account["id"], "email_verified": false }),
    ));
    let later: Vec<_> =
        accounts(&nodes[0])[1..].iter().map(|it| json!([it["balance"], it["email"]])).collect();
    assert_eq!(later, [json!(["0.00", "ada@example.com"]), json!(["0.50", null])]);
    let found = |text| nodes[0].list(&format!("/admin/accounts?search={text}"), "accounts").len();
    assert_eq!(["ADA@example", "starter", "email", "user_"].map(found), [2, 0, 0, 3]);
    nodes[0].verify();
}

#[test]
fn a_wrong_state_code_or_token_signs_no_one_in() {
    let (provider, oidc) = identity_provider();
    let gateway = Gateway::start(&format!("{PORTAL}{oidc}{SIGN_UP}"));
    for claims in [
        json!({ "nonce": "other" }),
        json!({ "nonce": null }),
        json!({ "aud": "other" }),
        json!({ "aud": ["portal", "other"] }),
        json!({ "azp": "other" }),
        json!({ "iss": "https://other.example" }),
        json!({ "exp": unix_now() - 1 }),
        json!({ "sub": "a\nb" }),
    ] {
        assert_eq!(sign_in(&provider, &gateway, claims.clone()).verdict(), FAILED, "{claims}");
    }
    let [mine, theirs] = [(); 2].map(|()| visit(&provider, &gateway, &[]));
    for wrong in [
        Returned(Visitor::default(), mine.1.clone()),
        Returned(mine.0.clone(), theirs.1.clone()),
        // A stolen code, which only PKCE stops.
        Returned(mine.0.clone(), with(&mine.1, json!({ "code": theirs.1["code"] }))),
    ] {
        assert_eq!(wrong.finish(&gateway).verdict(), FAILED);
    }
    assert_eq!(accounts(&gateway).len(), 0);
    assert_eq!([(); 2].map(|()| mine.finish(&gateway).status()), [200, 401]);

    assert_eq!(
        sign_in(&provider, &gateway, json!({ "aud": ["portal", "other"], "azp": "portal" }))
            .status(),
        200
    );
    assert_eq!(visit(&provider, &gateway, &[("rotate", "1")]).finish(&gateway).status(), 200);
    let returned = visit(&provider, &gateway, &[]);
    drop(provider);
    assert_eq!(returned.finish(&gateway).verdict(), (503, "portal.identity_provider.unavailable"));
    assert!(!gateway.process.lines().concat().contains("hunter2"));
}

#[test]
fn sign_ups_have_a_rate_and_sign_ins_do_not_share_it() {
    let (provider, oidc) = identity_provider();
    let gateway = Gateway::start(&format!(
        "{PORTAL}{oidc}portal.signup = {{ per_hour = 3, per_address_per_day = 2 }}\nclients.trusted_proxies = ['127.0.0.1']"
    ));
    let from = |address: &str, subject: &str| {
        let claims = json!({ "sub": subject, "exp": unix_now() + 1_000_000 }).to_string();
        let Returned(visitor, body) = visit(&provider, &gateway, &[("claims", &claims)]);
        visitor.send(
            &gateway,
            post("/api/sign-in/oidc/finish", body.to_string()).header("X-Forwarded-For", address),
        )
    };
    let tries = [
        ("2001:db8::1", "a"),
        ("2001:db8::2", "b"),
        ("2001:db8::3", "c"),
        ("192.0.2.1", "c"),
        ("192.0.2.1", "a"),
    ];
    assert_eq!(
        tries.map(|(address, subject)| from(address, subject).status()),
        [200, 200, 429, 200, 200]
    );
    let refusal = from("192.0.2.2", "d");
    assert_eq!(refusal.verdict(), (429, "portal.signup.rate"));
    gateway.obey(&refusal);
    assert_eq!([from("2001:db8::3", "d").status(), from("192.0.2.2", "d").status()], [429, 200]);
    assert_eq!(accounts(&gateway).len(), 4);
}

#[test]
fn without_signup_only_people_whom_the_operator_added_get_in() {
    let (provider, oidc) = identity_provider();
    let (gateway, _) = Gateway::selling(&format!("{PORTAL}{oidc}"));
    let refusal = sign_in(&provider, &gateway, json!({ "sub": "acme" }));
    assert_eq!(refusal.verdict(), (403, "portal.signup.closed"));
    assert_eq!(gateway.log_of(&refusal)["cause"], "no account has the subject `acme`");

    gateway.admin_ok("/admin/accounts/acme/add-identity", json!({ "subject": "ada" }));
    assert_eq!(Visitor::given(&sign_in(&provider, &gateway, json!({}))).account(&gateway), "acme");
    gateway.customer("other", "0");
    let taken = gateway.admin(post("/admin/accounts/other/add-identity", r#"{"subject":"ada"}"#));
    assert_eq!(taken.verdict(), (409, "admin.identity.taken"));
}

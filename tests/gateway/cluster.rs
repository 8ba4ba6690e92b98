//! Several nodes on one PostgreSQL and one Redis: starting, sharing changes, and moving in.

use crate::support::*;

/// An API like `shop` that takes only signed calls.
pub const SIGNED: &str = "/v1/call/signed";

/// What nodes share.
pub struct Cluster {
    pub postgres: Postgres,
    pub redis: Redis,
    pub origin: Origin,
}

impl Cluster {
    pub fn start() -> Self {
        Self { postgres: Postgres::new(), redis: Redis::new(), origin: Origin::start() }
    }

    pub fn config(&self, more: &str) -> String {
        let (postgres, redis, origin) = (self.postgres.url(), self.redis.url(), self.origin.url());
        let shop = api(&origin, "[[apis.endpoints]]\npath = '/free'\nprice = 0");
        format!(
            "access_log = 'off'\nstore.postgres = '{postgres}'\nstore.redis = '{redis}'\n{more}\n{shop}
             [[apis]]\nslug = 'signed'\nupstream = '{origin}'\nprice = '0.01'\nauth = 'signed'"
        )
    }

    /// Starts them all at the same moment.
    pub fn nodes<const N: usize>(&self, more: &str) -> [Gateway; N] {
        let config = self.config(more);
        let nodes = race(N, |_| Gateway::start(&config));
        await_state(&nodes, "redis", "ok");
        nodes.try_into().ok().unwrap()
    }
}

impl Gateway {
    pub fn readiness(&self) -> Message {
        self.admin_unsigned(get("/ready"))
    }

    /// Waits for a call to be refused with `status`. None may pass meanwhile.
    #[track_caller]
    pub fn await_refusal(&self, key: &str, status: u16) {
        wait_until("the refusal", || {
            let response = self.call("", key);
            assert_ne!(response.status(), 200);
            response.status() == status
        });
    }

    /// Makes `calls` calls, and retries each until it passes.
    #[track_caller]
    pub fn buy(&self, key: &str, calls: usize) {
        for _ in 0..calls {
            wait_until("a call to pass", || self.call("", key).status() == 200);
        }
    }
}

/// Waits until `/ready` and the metrics of every node say that `server` is "ok" or "down".
#[track_caller]
pub fn await_state(nodes: &[Gateway], server: &str, state: &str) {
    let (series, up) = (format!("tollgate_{server}_up"), f64::from(u8::from(state == "ok")));
    for node in nodes {
        wait_until(&format!("{server} to be {state}"), || {
            node.readiness().json()[server] == state && node.metric(&series) == Some(up)
        });
    }
}

/// Returns `key` once every node knows it, having used none of its limits.
#[track_caller]
pub fn known(nodes: &[Gateway], key: String) -> String {
    for node in nodes {
        wait_until("the key to reach a node", || {
            let response = node.send(get("/v1/account").key(&key));
            response.status() == 200 || response.verdict().1 == "auth.signature.missing"
        });
    }
    key
}

/// A key of `acme`'s with these limits, which every node knows.
#[track_caller]
pub fn limited_key(nodes: &[Gateway], limits: Value) -> String {
    known(nodes, nodes[0].key_with(json!({ "limits": limits })))
}

#[test]
fn nodes_that_start_together_on_an_empty_database_become_one_gateway() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    await_state(&nodes, "postgres", "ok");
    let opened =
        race(3, |index| nodes[index].admin(post("/admin/accounts", r#"{"id":"one"}"#)).status());
    assert_eq!((count(&opened, 201), count(&opened, 409)), (1, 2));

    let key = known(&nodes, nodes[0].customer("acme", "1.00"));
    for node in &nodes {
        assert_eq!((node.readiness().status(), node.call("", &key).status()), (200, 200));
        assert!(node.metric("tollgate_store_statements_total").unwrap() > 0.0);
    }
    wait_until("every journal to be folded", || nodes[0].balance() == "0.97");
    nodes[0].verify();
}

#[test]
fn changes_reach_every_node_also_after_its_connections_are_cut() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    let [first, others @ ..] = &nodes;
    for (account, key_id, cut) in [("acme", "key_1", false), ("other", "key_2", true)] {
        let key = known(&nodes, first.customer(account, "0"));
        let change = |path: String, body: Value, call: &str, verdict: (u16, &str)| {
            if cut {
                cluster.postgres.disconnect_clients();
            }
            let request = post(&path, body.to_string()).header("Idempotency-Key", account);
            wait_until("the change to be taken", || first.admin(request.clone()).status() < 300);
            for node in others {
                wait_until(&path, || node.call(call, &key).verdict() == verdict);
            }
        };
        others.iter().for_each(|node| node.await_refusal(&key, 402));
        let action = |name: &str| format!("/admin/accounts/{account}/{name}");
        change(action("credits"), json!({ "amount": "1" }), "", (200, ""));
        change(action("suspend"), json!({}), "/free", (403, "access.account.suspended"));
        change(action("resume"), json!({}), "/free", (200, ""));
        change(
            format!("/admin/keys/{key_id}/revoke"),
            json!({}),
            "/free",
            (403, "auth.key.revoked"),
        );
    }
}

#[test]
fn money_that_an_idle_node_holds_is_handed_to_the_one_that_wants_it() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<2>("store.lease = '5m'");
    let key = known(&nodes, nodes[0].customer("acme", "0.10"));
    assert_eq!(nodes[0].call("", &key).status(), 200);
    nodes[1].buy(&key, 9);
    nodes.iter().for_each(|node| node.await_refusal(&key, 402));
    wait_until("every journal to be folded", || nodes[0].balance() == "0.00");
}

#[test]
fn a_deduction_or_a_credit_raced_over_two_nodes_happens_once() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<2>(&format!("jwt.secret = '{JWT_SECRET}'"));
    known(&nodes, nodes[0].customer("acme", "1.00"));
    let originals = |answers: Vec<Message>| {
        assert!(answers.iter().all(|answer| matches!(answer.status(), 200 | 201 | 409)));
        let served = answers.iter().filter(|answer| answer.status() != 409);
        served.filter(|answer| answer.header("idempotent-replayed").is_none()).count()
    };
    let keyed = deduct("keyed", "0.10").header("Idempotency-Key", "k");
    assert_eq!(originals(race(20, |index| nodes[index % 2].send(keyed.clone()))), 1);

    let repeats = race(20, |index| {
        nodes[index % 2].send(deduct("unkeyed", "0.01")).json()["alreadyProcessed"].as_bool()
    });
    assert_eq!((count(&repeats, Some(false)), count(&repeats, Some(true))), (1, 19));

    let credit = post("/admin/accounts/acme/credits", r#"{"amount":"5"}"#)
        .header("Idempotency-Key", "invoice-7");
    assert_eq!(originals(race(20, |index| nodes[index % 2].admin(credit.clone()))), 1);
    assert_eq!((nodes[1].balance().as_str(), nodes[1].charges().len()), ("5.89", 2));
    nodes[0].verify();
}

#[test]
fn both_connections_take_tls_and_a_password_and_wrong_ones_are_refused_without_a_leak() {
    const WRONG: &str = "not-the-password";
    let (authority, stranger) = (Identity::authority(), Identity::authority());
    let identity = authority.issue("127.0.0.1");
    let mut cluster = Cluster {
        postgres: Postgres::with_tls(&identity.certificate_pem(), &identity.key_pem()),
        redis: Redis::with_tls(&identity),
        origin: Origin::start(),
    };
    let config = cluster.config("store.ca = 'ca.pem'\nstore.redis_down = 'refuse'");
    let site = |config: &str, trusted: &Identity| {
        let site = Site::new(config);
        site.write("ca.pem", trusted.certificate_pem());
        site
    };
    let assert_discreet = |output: String| {
        let passwords = [Postgres::PASSWORD, Redis::PASSWORD, WRONG];
        assert!(!passwords.iter().any(|password| output.contains(*password)), "{output}");
    };
    let assert_no_start = |site: Site| {
        // First with a time limit, because `run` would wait for ever on a node that did start.
        assert!(!Process::spawn(&mut site.command(&["serve"])).wait().success());
        assert_discreet(site.run(&["serve"]).failure());
    };

    let nodes = [site(&config, &authority).serve()];
    await_state(&nodes, "redis", "ok");
    nodes[0].customer("acme", "1.00");
    let key = limited_key(&nodes, json!({ "rpm": 1 }));
    assert_eq!([(); 2].map(|()| nodes[0].call("", &key).status()), [200, 429]);
    assert_discreet(nodes[0].process.lines().join("\n"));

    let impostor = Redis::with_tls(&stranger.issue("127.0.0.1"));
    for config in [
        config.replace(Redis::PASSWORD, WRONG),
        config.replace(&cluster.redis.url(), &impostor.url()),
    ] {
        let node = site(&config, &authority).serve();
        assert_eq!(node.call("", &key).status(), 503);
        assert_eq!(node.readiness().json()["redis"], "down");
        assert_discreet(node.readiness().text() + &node.process.lines().join("\n"));
    }

    assert_no_start(site(&config.replace(Postgres::PASSWORD, WRONG), &authority));
    assert_no_start(site(&config, &stranger));
    cluster.postgres.stop();
    assert_no_start(site(&config, &authority));
}

#[test]
fn a_single_node_store_moves_into_postgres_whole_and_only_once() {
    let (postgres, origin) = (Postgres::new(), Origin::start());
    let config = api(&origin.url(), "");
    let gateway = Site::on_sqlite(&config).serve();
    let (key, revoked) = (gateway.customer("acme", "1.00"), gateway.customer("other", "2.00"));
    let capped = gateway.key_with(json!({ "limits": { "lifetime_requests": 2 } }));
    gateway.admin_ok("/admin/keys/key_2/revoke", json!({}));
    let credit = post("/admin/accounts/other/credits", r#"{"amount":"5"}"#)
        .header("Idempotency-Key", "invoice-7");
    assert_eq!(gateway.admin(credit.clone()).status(), 201);
    assert_eq!([&key, &key, &capped].map(|key| gateway.call("", key).status()), [200; 3]);
    let contents = |gateway: &Gateway| {
        assert_eq!(gateway.balance(), "0.97");
        [
            gateway.list("/admin/accounts?", "accounts"),
            gateway.list("/admin/keys?", "keys"),
            gateway.list("/admin/accounts/acme/ledger?", "entries"),
            gateway.list("/admin/usage?", "usage"),
        ]
    };
    let (before, site) = (contents(&gateway), gateway.stop());

    site.configure(&format!("store.postgres = '{}'\n{config}", postgres.url()));
    assert!(site.run(&["ledger", "migrate"]).success().contains("ok: 2 accounts, 6 entries"));
    assert!(site.run(&["ledger", "migrate"]).failure().contains("not empty"));
    let backup = site.path("backup.db");
    for command in ["backup", "restore"] {
        let output = site.run(&["ledger", command, backup.to_str().unwrap()]).failure();
        assert!(output.contains("pg_dump"), "{output}");
    }

    std::fs::remove_dir_all(site.path("data")).unwrap();
    let gateway = site.serve();
    assert_eq!(contents(&gateway), before);
    assert_eq!(gateway.admin(credit).header("idempotent-replayed"), Some("true"));
    let newcomer = gateway.customer("newcomer", "1.00");
    assert_eq!(
        [&key, &revoked, &capped, &capped, &newcomer].map(|key| gateway.call("", key).status()),
        [200, 403, 200, 403, 200]
    );
    assert_eq!((gateway.balance().as_str(), gateway.charges().len()), ("0.95", 5));
    gateway.verify();
}

#[test]
fn an_overrun_of_a_keys_cap_on_one_node_stops_the_key_on_the_other() {
    let (cluster, provider) = (Cluster::start(), Origin::obliging());
    let nodes = cluster.nodes::<2>(&llm(&provider.url(), ""));
    nodes[0].customer("acme", "100");
    let cap = json!({ "cap": { "amount": "2.00", "period": "month" } });
    let key = known(&nodes, nodes[0].key_with(cap));
    nodes[1].buy(&key, 1);
    assert_eq!(nodes[0].send(overrun(&key, 300)).status(), 200);
    let held = "SELECT sum(amount) FROM allowances WHERE budget LIKE 'key:%'";
    wait_until("the recall", || matches!(&*cluster.postgres.execute(held), "" | "0"));
    assert_eq!(nodes[1].call("", &key).status(), 429);
}

//! PostgreSQL and Redis as they are hosted: behind poolers, with certificates, and failing over.

use std::net::{TcpListener, TcpStream};

use crate::cluster::{await_state, known};
use crate::support::*;

fn config(postgres: &str, origin: &Origin) -> String {
    format!("access_log = 'off'\nstore.postgres = '{postgres}'\n{}", api(&origin.url(), ""))
}

#[test]
fn a_silent_host_does_not_hide_the_next() {
    let (postgres, origin) = (Postgres::new(), Origin::start());
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = postgres.url().replace('@', &format!("@{},", silent.local_addr().unwrap()));
    let (gateway, key) = Gateway::selling(&config(&url, &origin));
    assert_eq!((gateway.call("", &key).status(), gateway.balance()), (200, "0.99".into()));
}

#[test]
fn a_url_can_name_its_certificates() {
    let (authority, origin) = (Identity::authority(), Origin::start());
    let (server, client) = (authority.issue("another-name.test"), authority.issue("gateway.test"));
    let mut postgres = Postgres::with_tls(&server.certificate_pem(), &server.key_pem());
    postgres.require_client_certificates(&authority.certificate_pem());
    let site = |query: &str| {
        let site = Site::new(&config(&postgres.url().replace("sslmode=require", query), &origin));
        site.write("ca.pem", authority.certificate_pem());
        site.write("other.pem", Identity::authority().certificate_pem());
        site.write("client.pem", client.certificate_pem());
        site.write("client.key", client.key_pem());
        site
    };
    let good = "sslmode=verify-ca&sslrootcert=ca.pem&sslcert=client.pem&sslkey=client.key";
    for (query, cause) in [
        (good.replace("verify-ca", "verify-full"), "certificate verify failed"),
        (good.replace("ca.pem", "other.pem"), "certificate verify failed"),
        (good.replace("client.key", "absent.key"), "cannot read"),
        ("sslmode=verify-ca&sslrootcert=ca.pem".into(), "client certificate"),
    ] {
        let output = site(&query).run(&["serve"]).failure();
        assert!(output.contains(cause) && !output.contains(Postgres::PASSWORD), "{output}");
    }
    let gateway = site(good).serve();
    assert_eq!(gateway.call("", &gateway.customer("acme", "1.00")).status(), 200);
}

#[test]
fn nodes_share_a_store_through_transaction_pooling() {
    let (postgres, origin, port) = (Postgres::new(), Origin::start(), ReservedPort::new());
    let _pooler = Process::spawn(&mut postgres.pgbouncer(port.number));
    wait_until("PgBouncer to listen", || TcpStream::connect(("127.0.0.1", port.number)).is_ok());
    let config =
        config(&format!("postgres://tollgate@127.0.0.1:{}/postgres", port.number), &origin);
    let nodes = race(2, |_| Gateway::start(&config));
    let key = known(&nodes, nodes[0].customer("acme", "1.00"));

    race(10, |index| nodes[index % 2].buy(&key, 10));
    nodes.iter().for_each(|node| node.await_refusal(&key, 402));
    wait_until("every charge to be folded", || nodes[1].charges().len() == 100);
    nodes[0].verify();
    assert_eq!(nodes.iter().flat_map(|node| node.logged("level", "ERROR")).next(), None);
}

#[test]
fn a_redis_that_takes_no_writes_is_down() {
    let (redis, primary) = (Redis::new(), ClosedPort::new());
    let nodes = [Gateway::start(&format!("store.redis = '{}'", redis.url()))];
    for (harm, cure) in [
        (&*format!("REPLICAOF 127.0.0.1 {}", primary.address.port()), "REPLICAOF NO ONE"),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
    ] {
        await_state(&nodes, "redis", "ok");
        redis.run(harm);
        await_state(&nodes, "redis", "down");
        redis.run(cure);
    }
    await_state(&nodes, "redis", "ok");
    assert!(!nodes[0].process.lines().concat().contains("evict"));
}

#[test]
fn a_redis_that_evicts_keys_draws_a_warning() {
    let redis = Redis::new();
    redis.run("CONFIG SET maxmemory-policy volatile-lru");
    let gateway = Gateway::start(&format!("store.redis = '{}'", redis.url()));
    assert_eq!(gateway.await_log("policy", "volatile-lru")["level"], "WARN");
}

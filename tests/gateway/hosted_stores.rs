//! PostgreSQL and Redis as they are hosted: behind poolers, with certificates, and failing over.

use std::net::{TcpListener, TcpStream};

use crate::cluster::{await_state, known};
use crate::support::*;

fn config(postgres: &str, origin: &Origin) -> String {
    format!("access_log = 'off'\nstore.postgres = {postgres:?}\n{}", api(&origin.url(), ""))
}

fn port_of(postgres: &Postgres) -> u16 {
    url::Url::parse(&postgres.url()).unwrap().port().unwrap()
}

/// The output of a `serve` that must fail, and must keep the password to itself.
#[track_caller]
fn refusal(site: &Site) -> String {
    let mut process = Process::spawn(&mut site.command(&["serve"]));
    assert!(!process.wait().success());
    let output = process.all_lines().concat();
    assert!(!output.contains(Postgres::PASSWORD) && !output.contains(Redis::PASSWORD), "{output}");
    output
}

#[test]
fn a_connection_string_leads_where_it_leads_psql() {
    let (mut postgres, origin, closed) = (Postgres::new(), Origin::start(), ClosedPort::new());
    let (folder, admin) = (postgres.open_socket(), postgres.url());
    let (port, closed) = (port_of(&postgres), closed.address.port());
    postgres.psql(&admin, r#"CREATE ROLE "m@e" LOGIN PASSWORD 'p ''w\/'"#);
    postgres.psql(&admin, r#"CREATE DATABASE "a shop" OWNER "m@e""#);
    let (login, password) = ("m%40e:p%20'w%5C%2F", r"'p \'w\\/'");
    let socket = folder.replace('/', "%2F");
    let strings = [
        format!("postgres://{login}@127.0.0.1:{closed}/a%20shop?port={port}"),
        format!(
            "postgres://x:y@[::1]:{port}/z?host=127.0.0.1&user=m@e&password=p%20'w%5C/&dbname=a%20shop"
        ),
        format!("postgres://127.0.0.1:{port}/a%20shop?user=m@e&password=x&password=p%20'w%5C/"),
        format!("postgresql://{login}@127.0.0.1:{closed},127.0.0.1:{port}/a%20shop"),
        format!("postgres://{login}@/a%20shop?host={folder}&port={port}&sslmode=require"),
        format!("postgres://{login}@{socket}:{port}/a%20shop?keepalives_count=3&sslsni=1"),
        format!("postgres://{login}@localhost:{port}/a%20shop?host=db.invalid&hostaddr=127.0.0.1"),
        format!(
            "hostaddr = 127.0.0.1 port={closed} port={port} user=m@e password={password} dbname=a\\ shop"
        ),
    ];
    for (index, string) in strings.iter().enumerate() {
        let name = format!("node{index}");
        let named = match (string.starts_with("postgres"), string.contains('?')) {
            (true, true) => format!("{string}&application_name={name}"),
            (true, false) => format!("{string}?application_name={name}"),
            (false, _) => format!("{string} application_name={name}"),
        };
        let _gateway = Gateway::start(&config(&named, &origin));
        let sessions = "SELECT DISTINCT usename, datname, client_addr FROM pg_stat_activity WHERE";
        assert_eq!(
            postgres.psql(&admin, &format!("{sessions} application_name = '{name}'")),
            postgres.psql(string, &format!("{sessions} pid = pg_backend_pid()")),
            "{string}"
        );
    }
}

#[test]
fn a_password_can_be_in_a_passfile() {
    let (postgres, origin) = (Postgres::new(), Origin::start());
    let port = port_of(&postgres);
    let url = format!("postgres://tollgate@127.0.0.1:{port}/postgres?passfile=pgpass");
    let site = Site::new(&config(&url, &origin));
    assert!(refusal(&site).contains("cannot read `passfile`"));
    site.write("pgpass", format!("*:1:*:*:wrong\n*:{port}:*:tollgate:{}\n", Postgres::PASSWORD));
    assert_eq!(site.serve().readiness().json()["postgres"], "ok");
}

#[test]
fn a_private_schema_leaves_public_empty() {
    let (postgres, origin) = (Postgres::new(), Origin::start());
    let admin = postgres.url();
    postgres.psql(
        &admin,
        "CREATE ROLE gateway LOGIN PASSWORD 'gateway-password';
         GRANT gateway TO CURRENT_USER;
         CREATE SCHEMA billing AUTHORIZATION gateway;
         ALTER ROLE gateway SET search_path = billing;
         CREATE SCHEMA by_options;
         CREATE SCHEMA \"By Prisma\"",
    );
    let objects_in = |schema: &str| {
        let sql = format!(
            "SELECT count(*) FROM pg_depend JOIN pg_namespace ON refobjid = oid WHERE nspname = '{schema}'"
        );
        postgres.psql(&admin, &sql).parse::<u32>().unwrap()
    };
    let as_role =
        admin.replace(&format!("tollgate:{}", Postgres::PASSWORD), "gateway:gateway-password");
    for (url, schema) in [
        (as_role, "billing"),
        (format!("{admin}?options=-csearch_path%3Dby_options"), "by_options"),
        (format!("{admin}?schema=By%20Prisma"), "By Prisma"),
    ] {
        let (gateway, key) = Gateway::selling(&config(&url, &origin));
        assert_eq!((gateway.call("", &key).status(), gateway.balance()), (200, "0.99".into()));
        gateway.verify();
        assert!(objects_in(schema) > 0, "{schema}");
    }
    let absent = Site::new(&config(&format!("{admin}?schema=absent"), &origin));
    assert!(refusal(&absent).contains("no schema has been selected"));
    assert_eq!(objects_in("public"), 0);
}

#[test]
fn a_server_that_takes_only_tls_prompts_for_sslmode() {
    let (identity, origin) = (Identity::authority().issue("127.0.0.1"), Origin::start());
    let postgres = Postgres::with_tls(&identity.certificate_pem(), &identity.key_pem());
    let (plain, closed) = (postgres.url().replace("?sslmode=require", ""), ClosedPort::new());
    let prompts =
        |url: &str| refusal(&Site::new(&config(url, &origin))).contains("add `sslmode=require`");
    assert!(prompts(&plain));
    assert!(prompts(&plain.replace("/postgres", &format!(",{}/postgres", closed.address))));
    assert!(!prompts(&postgres.url()));
    assert!(!prompts(&format!("postgres://tollgate@{}/postgres", closed.address)));
}

#[test]
fn sslrootcert_system_wins_over_store_ca() {
    let (authority, origin) = (Identity::authority(), Origin::start());
    let server = authority.issue("127.0.0.1");
    let postgres = Postgres::with_tls(&server.certificate_pem(), &server.key_pem());
    let url = format!("{}&sslrootcert=system", postgres.url());
    let site = Site::new(&format!("store.ca = 'ca.pem'\n{}", config(&url, &origin)));
    site.write("ca.pem", authority.certificate_pem());
    assert!(refusal(&site).contains("certificate verify failed"));

    site.write("ca.pem", Identity::authority().certificate_pem());
    site.write("system.pem", authority.certificate_pem());
    let process =
        Process::spawn(site.command(&["serve"]).env("SSL_CERT_FILE", site.path("system.pem")));
    assert_eq!(Gateway::attach(site, process).readiness().json()["postgres"], "ok");
}

#[test]
fn a_url_can_restrict_tls_and_open_an_encrypted_key() {
    let (authority, origin) = (Identity::authority(), Origin::start());
    let (server, client) = (authority.issue("127.0.0.1"), authority.issue("gateway.test"));
    let mut postgres = Postgres::with_tls(&server.certificate_pem(), &server.key_pem());
    postgres.require_client_certificates(&authority.certificate_pem());
    let site = |query: &str| {
        let files = "sslrootcert=ca.pem&sslcert=client.pem&sslkey=client.key&sslpassword=sesame";
        let site = Site::new(&config(&format!("{}&{files}&{query}", postgres.url()), &origin));
        site.write("ca.pem", authority.certificate_pem());
        site.write("client.pem", client.certificate_pem());
        site.write("client.key", client.encrypted_key_pem("sesame"));
        site.write("other.crl", authority.revoke(&authority.issue("other.test")).0);
        let (list, hashed_name) = authority.revoke(&server);
        site.write("server.crl", &list);
        site.write(&hashed_name, &list);
        site
    };
    for (query, cause) in [
        ("sslcrl=server.crl", "certificate revoked"),
        ("sslcrldir=.", "certificate revoked"),
        ("sslcrl=absent.crl", "`sslcrl`"),
        ("sslpassword=wrong", "`sslpassword`"),
        ("sslcertmode=disable", "client certificate"),
        ("ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=TLSv1.2", "TLS handshake"),
    ] {
        let output = refusal(&site(query));
        assert!(output.contains(cause) && !output.contains("sesame"), "{query}: {output}");
    }
    let good = "sslcrl=other.crl&channel_binding=require&require_auth=scram-sha-256";
    assert_eq!(site(good).serve().readiness().json()["postgres"], "ok");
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
fn a_redis_in_cluster_mode_is_refused_at_start_up() {
    let mut redis = Redis::new();
    redis.stop();
    redis.start_in_cluster_mode();
    let assert_refused = |url: String| {
        let output = refusal(&Site::new(&format!("store.redis = '{url}'")));
        assert!(output.contains("store.redis is in cluster mode"), "{output}");
    };
    assert_refused(redis.url());
    assert_refused(format!("{}/1", redis.url()));
    redis.run("ACL SETUSER default -info");
    assert_refused(redis.url());
    redis.run("CLUSTER ADDSLOTSRANGE 0 16383");
    assert_refused(redis.url());
    redis.run("ACL SETUSER default +info -exists");
    assert_refused(redis.url());
}

#[test]
fn a_redis_that_turns_up_in_cluster_mode_is_down() {
    let mut redis = Redis::new();
    redis.stop();
    let nodes = [Gateway::start(&format!("store.redis = '{}'", redis.url()))];
    redis.start_in_cluster_mode();
    let line = nodes[0].await_log("message", "cannot use Redis");
    assert!(line["error"].as_str().unwrap().contains("cluster mode"), "{line}");
    await_state(&nodes, "redis", "down");

    redis.stop();
    redis.start();
    await_state(&nodes, "redis", "ok");
    assert_eq!(nodes[0].logged("message", "cannot use Redis").len(), 1);
}

#[test]
fn a_redis_that_evicts_keys_draws_a_warning() {
    let redis = Redis::new();
    redis.run("CONFIG SET maxmemory-policy volatile-lru");
    let gateway = Gateway::start(&format!("store.redis = '{}'", redis.url()));
    assert_eq!(gateway.await_log("policy", "volatile-lru")["level"], "WARN");
}

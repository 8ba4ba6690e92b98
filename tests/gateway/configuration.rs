//! The configuration file as people write it, and start-up that cannot go ahead.

use std::process::Command;

use crate::support::*;

#[test]
fn an_error_names_its_line_and_cause_and_no_secret() {
    // The required settings take lines 1 to 5, and the table of `api` lines 6 to 9.
    let shop = |more| api("http://127.0.0.1:9", more);
    for (config, line, cause) in [
        ("treads = 2".into(), 6, "unknown field `treads`"),
        ("errors = 'klingon'".into(), 6, "unknown variant `klingon`"),
        ("\naccess_log = 'hunter2".into(), 7, "string"),
        ("access_log = '${TOLLGATE_TEST_UNSET}'".into(), 6, "TOLLGATE_TEST_UNSET is not set"),
        ("upstreams.allow = ['http://a']".into(), 6, "no scheme or port"),
        ("[tls]\ncert = 'absent.pem'\nkey = 'absent.pem'".into(), 7, "cannot read"),
        ("\n[[apis]]\nslug = 'a'".into(), 8, "missing field `upstream`"),
        (api("http://user:hunter2@127.0.0.1", ""), 8, "holds no credentials"),
        (api("127.0.0.1:9", ""), 8, "starts with http://"),
        (shop("").replace("'0.01'", "0.00000001"), 9, "at most 7 decimal places"),
        (shop("").replace("'0.01'", "-1"), 9, "apis[0].price"),
        (shop("headers = 'Authorization: hunter2'"), 10, "expected a map"),
        (shop("timeout = 30"), 10, "with its unit"),
        (shop("headers.X-Secret = \"hunter2\\nmore\""), 10, "line break"),
        (shop("ca = 'tollgate.toml'"), 10, "no PEM certificate"),
        (shop("[[apis.endpoints]]\npath = 'forecast'"), 11, "starts with `/`"),
        (
            shop("[[apis.endpoints]]\npath = '/a'\n[[apis.endpoints]]\npath = '/a/'"),
            13,
            "already has this id or path",
        ),
        (shop("path_prefix = '/v1/call/x'"), 10, "own routes"),
        (shop("auth = 'jwt'"), 10, "needs a [jwt] table"),
        (shop("auth = 'public'"), 10, "has no balance"),
        (shop("public_limits = { daily_requests = 5 }"), 10, "no quotas"),
        ("[jwt]\nsecret = 'hunter2'\nalgorithm = 'RS256'".into(), 6, "`secret` for HS256"),
        ("[plans.free]\nrpm = 0".into(), 7, "plans.free.rpm"),
        (shop("endpoints = [{ path = '/cities/:city' }]"), 10, "`:city` is not a placeholder"),
        (shop("endpoints = [{ path = '/cities/<city>' }]"), 10, "not a placeholder"),
        (shop("endpoints = [{ path = '/cities/{city}.json' }]"), 10, "not a placeholder"),
        (shop("endpoints = [{ path = '/a/{x}' },\n{ path = '/a/{y}' }]"), 11, "already has"),
        (shop("methods = 'GET'\nendpoints = [{ path = '/a', methods = 'put' }]"), 11, "allow PUT"),
        (shop("endpoints = [{ path = '/a', when.json.depth = 1 }]"), 10, "JSON pointer"),
        (shop("endpoints = [{ path = '/a', when.query.a = [1] }]"), 10, "its own endpoint"),
        (shop("endpoints = [{ path = '/a', when = {} }]"), 10, "1 to 8 parameters"),
        (shop("units = -1"), 10, "units are 0 to"),
        (shop("units = 1.5"), 10, "a whole number"),
        (shop("units = { header = 'X-Pages' }"), 10, "missing field `max`"),
        (shop("units = { max = 5 }"), 10, "either `header` or `json`"),
        (shop("protocol = 'mcp'\nunits = 2"), 11, "billed by the token, the tool"),
        (shop("[plans.a]\ntiers.shoe = [{ price = 0 }]"), 11, "the meters are [`shop`]"),
        (shop("protocol = 'mcp'\n[plans.a]\ntiers.shop = [{ price = 0 }]"), 12, "`credit`"),
        (shop("unlisted = 'refuse'"), 10, "needs [[apis.models]]"),
        (shop("auth = 'oauth'"), 10, "needs `protocol"),
        (shop("auth = 'oauth'\nprotocol = 'mcp'"), 10, "needs a [portal]"),
        (shop("failover = ['2xx']"), 10, "lists errors"),
        (shop("after_hang_up = 'soon'"), 10, "expected \"end\""),
        (shop("models = [{ name = 'm', input_price = 1, providers = ['a'] }]"), 10, "no [[apis"),
        (shop("models = [{ name = 'm', input_price = 1, upstream_model.a = 'n' }]"), 10, "`a` is"),
        (shop("[plans.a]\ntiers.shop = []"), 11, "1 to 16 tiers"),
        (shop("[plans.a]\ntiers.shop = [{ price = 0 },\n{ price = 1 }]"), 12, "only the last"),
        (shop("[plans.a]\ntiers.shop = [{ up_to = 0, price = 0 }]"), 11, "up_to"),
        ("[plans.a]\nfees = 1".into(), 7, "unknown field `fees`"),
        ("[plans.a]\ndiscount = 20".into(), 7, "from 0 to 1"),
        ("[plans.a]\nperiod = 'year'".into(), 7, "`day` or `month`"),
        ("[plans.a]\noverage = false".into(), 7, "needs `tiers`"),
        ("[plans.a]\nfee = 1\nfallback = 'a'".into(), 8, "has a fee"),
        ("[plans.a]\nfee = 1\nfallback = 'b'".into(), 8, "no plan is called `b`"),
        (shop("") + &shop(""), 12, "`shop` is already the slug or id"),
    ] {
        let config: String = config;
        let output = Site::on_sqlite(&config).run(&["check"]).failure();
        assert!(
            output.contains(&format!("tollgate.toml:{line}: ")) && output.contains(cause),
            "{config}\n{output}"
        );
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[test]
fn byte_order_marks_crlf_and_bare_decimals_just_work() {
    let origin = Origin::start();
    let encodings: [fn(&str) -> Vec<u8>; 2] =
        [|text| text.into(), |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect()];
    for encode in encodings {
        let site = Site::new(
            &api(&origin.url(), "headers.X-From = '${TOLLGATE_TEST_HOOKS} $${literal}'")
                .replace("'0.01'", "0.0700001"),
        );
        let text = std::fs::read_to_string(site.path("tollgate.toml")).unwrap();
        site.write("tollgate.toml", encode(&format!("\u{feff}{}", text.replace('\n', "\r\n"))));
        let gateway = site.serve();
        gateway.call("", &gateway.customer("acme", "1"));
        assert_eq!(
            (gateway.balance().as_str(), origin.last().header("x-from")),
            ("0.9299999", Some("1 ${literal}"))
        );
    }
}

#[test]
fn the_commented_example_is_valid_with_every_setting_switched_on() {
    let example =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/conf/tollgate.toml"))
            .unwrap();
    let (site, authority) = (Site::new(""), Identity::authority());
    site.write("cert.pem", authority.certificate_pem());
    site.write("ca.pem", authority.certificate_pem());
    site.write("key.pem", authority.key_pem());
    // A setting that is commented out has no space after its `#`.
    let switched_on = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    for text in [switched_on.collect::<Vec<_>>().join("\n"), example.clone()] {
        site.write("tollgate.toml", text);
        site.write(
            "tollgate.env",
            format!(
                "STELLAR_SECRET_KEY='{}'",
                stellar_strkey::ed25519::PrivateKey([7; 32]).as_unredacted()
            ),
        );
        let variables = [
            "TOLLGATE_ADMIN_TOKEN",
            "PROVIDER_KEY",
            "TOLLGATE_JWT_SECRET",
            "WEBHOOK_SECRET",
            "OIDC_CLIENT_SECRET",
            "STRIPE_SECRET_KEY",
            "STRIPE_WEBHOOK_SECRET",
        ]
        .map(|name| (name, "a-value-of-a-good-many-characters"));
        run(site.command(&["check"]).envs(variables)).success();
    }
}

#[test]
fn a_busy_port_or_an_unusable_store_ends_start_up() {
    let taken = ClosedPort::new().listen();
    let (site, address) = (Site::new(""), taken.local_addr().unwrap());
    let config = std::fs::read_to_string(site.path("tollgate.toml")).unwrap();
    site.write("tollgate.toml", config.replacen("127.0.0.1:0", &address.to_string(), 1));
    assert!(
        site.run(&["serve"])
            .failure()
            .contains(&format!("cannot listen on {address} (`listen`): Address already in use"))
    );

    let site = Site::on_sqlite("");
    site.write("data", "a file where the folder should be");
    assert!(site.run(&["serve"]).failure().contains("cannot use the store in"));
    assert!(site.run(&["ledger", "verify"]).failure().contains("there is no store at"));

    let site = Site::on_sqlite("").serve().stop();
    rusqlite::Connection::open(site.path("data/tollgate.db"))
        .unwrap()
        .execute("UPDATE counters SET value = 99 WHERE name = 'format'", [])
        .unwrap();
    assert!(site.run(&["serve"]).failure().contains("format 99, from a newer Tollgate"));
    assert!(
        run(Command::new(BINARY).args(["serve", "--config", "absent.toml"]))
            .failure()
            .contains("absent.toml: cannot read")
    );
}

#[test]
fn the_readmes_configuration_is_valid() {
    let blocks = include_str!("../../README.md").split("```toml").skip(1);
    let text: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
    assert!(text.contains("[stripe]"));
    let site = Site::on_sqlite("");
    site.write("tollgate.toml", text);
    let variables = ["TOLLGATE_ADMIN_TOKEN", "STRIPE_SECRET_KEY", "STRIPE_WEBHOOK_SECRET"];
    run(site.command(&["check"]).envs(variables.map(|name| (name, "secret")))).success();
}

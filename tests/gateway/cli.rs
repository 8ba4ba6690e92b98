//! The commands that an operator or a newcomer types.

use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn accounts_keys_and_usage_from_the_command_line() {
    let origin = Origin::start();
    let gateway = Gateway::start(&api(&origin.url(), ""));
    let url = format!("http://{}", gateway.admin_address);
    let tollgate =
        |line: &str| gateway.run(&line.split(' ').chain(["--url", &url]).collect::<Vec<_>>());

    tollgate("account create acme").success();
    for _ in 0..2 {
        assert_eq!(
            tollgate("account credit acme 5 --idempotency-key once").success(),
            "BALANCE\n5.00\n"
        );
    }
    let issued: Value = serde_json::from_str(
        &tollgate("key create acme --api shop --limit rpm=60 --json").success(),
    )
    .unwrap();
    let key = issued["key"].as_str().unwrap();
    assert_eq!(gateway.call("", key).status(), 200);

    for (line, expected) in [
        ("account show acme", "acme 4.99 0.00"),
        ("account list", "acme 4.99"),
        ("account ledger acme --limit 1", "charge -0.01 shop default key_1"),
        ("key list --account acme", "key_1 acme shop rpm=60"),
        ("usage --api shop", "acme shop 1 0.01"),
        ("key revoke key_1", "key_1"),
        ("reload", &gateway.pid.to_string()),
    ] {
        let table = tollgate(line).success();
        assert_eq!(table.lines().count(), 2, "{table}");
        assert!(
            table.split_whitespace().collect::<Vec<_>>().join(" ").contains(expected),
            "{table}"
        );
    }
    assert_eq!(gateway.call("", key).status(), 403);
    let misnamed = tollgate("key create acme --api shop --limit metrics=5,hits.minute=10");
    assert!(misnamed.failure().contains("is written like hits.minute=10"));
    assert!(tollgate("account show nobody").failure().contains("Account not found"));
    assert!(
        tollgate("account credit acme 1,5").failure().contains("body.amount: an amount is digits")
    );
    assert!(
        gateway
            .run(&["account", "list", "--url", &ClosedPort::new().url()])
            .failure()
            .contains("cannot reach the admin API")
    );
}

#[test]
fn every_line_that_the_demo_prints_does_what_it_says() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = ["demo", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
    let mut demo = Process::spawn(
        Command::new(BINARY).args(arguments).current_dir(&folder).env("TMPDIR", folder.path()),
    );
    wait_until("the demo's last line", || {
        demo.lines().iter().any(|line| line.starts_with("Ctrl-C"))
    });

    let indented = demo.lines().into_iter().filter(|line| line.starts_with("  "));
    let commands: Vec<_> =
        indented.map(|line| line.replacen("  http://", "curl http://", 1)).collect();
    let expected = [
        r#""city":"Lisbon""#,
        r#""balance":"4.90""#,
        "HTTP/1.1 402",
        "HTTP/1.1 502",
        "HTTP/1.1 504",
        "High tide is at",
        "-0.40",
        "<title>Tollgate",
        "<title>Portal",
        "/#/link/",
    ];
    assert_eq!(commands.len(), expected.len());
    for (command, expected) in commands.iter().zip(expected) {
        let output = run(Command::new("sh").args(["-c", command]).env("no_proxy", "*")).success();
        assert!(output.contains(expected), "{command}\n{output}");
    }

    pay_at_the_pretend_checkout(commands[8].trim_start_matches("curl "));

    signal(demo.id(), Signal::INT);
    assert!(demo.wait().success());
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

fn pay_at_the_pretend_checkout(link: &str) {
    let (portal, code) = link.split_once("/#/link/").unwrap();
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    let write = |path: &str, body: Value| {
        client.post(format!("{portal}/api/{path}")).header("Origin", portal).body(body.to_string())
    };
    let signed_in = write("sign-in/link", json!({ "code": code })).send().unwrap();
    let cookie = signed_in.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    let read = |request: reqwest::blocking::RequestBuilder| -> Value {
        serde_json::from_reader(request.header("Cookie", cookie).send().unwrap()).unwrap()
    };
    let order = read(write("top-ups", json!({ "amount": "20" })));
    let page = order["url"].as_str().unwrap();
    assert!(client.get(page).send().unwrap().text().unwrap().contains("Pretend to pay 20.00 USD"));
    client.post(format!("{page}/pay")).send().unwrap();
    assert_eq!(read(client.get(format!("{portal}/api/account")))["balance"], "24.50");
}

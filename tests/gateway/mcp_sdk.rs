//! The official MCP SDK's client and server, and the same tools over REST.

use crate::mcp::{TIDES, tides};
use crate::support::*;

const BRIDGE: &str = "/api/v1/internal/bridge";

pub fn server() -> (Process, String) {
    let process = Process::spawn(&mut python("clients/mcp_server.py"));
    let url = wait_for("the MCP server", || {
        process.lines().into_iter().find(|it| it.starts_with("http://"))
    });
    (process, url)
}

#[test]
fn the_official_client_buys_tools_in_both_eras_from_two_addresses() {
    let servers = race(2, |_| server());
    let gateway = Gateway::start(&tides(&[&servers[0].1, &servers[1].1], ""));
    for (mode, version) in [("legacy", "2025-11-25"), ("auto", "2026-07-28")] {
        let key = gateway.customer(mode, "0.41");
        let url = format!("http://{}{TIDES}", gateway.address);
        let credits = format!("http://{}/admin/accounts/{mode}/credits", gateway.admin_address);
        let output = run(python("clients/mcp_client.py").args([&url, &key, mode, &credits, TOKEN]))
            .success();
        assert!(output.contains(version), "{output}");
        let statement = gateway.send(get("/v1/account").key(&key)).json();
        assert_eq!(statement["balance"], "0.00");
        assert_eq!(
            statement["usage"][0]["items"],
            json!([{ "name": "tool:forecast", "calls": 1, "amount": "0.40" }, { "name": "tool:height", "calls": 51, "amount": "0.51" }])
        );
    }
    gateway.verify();
}

#[test]
fn tools_are_listed_invoked_and_cancelled_over_rest() {
    let ((server, url), down) = (server(), ClosedPort::new());
    let more = format!("[[apis]]\nslug = 'down'\nupstream = '{}'\nprotocol = 'mcp'", down.url());
    let (gateway, key) = Gateway::selling(&(tides(&[&url], "") + &more));
    let order = |route: &str, key: &str, body: Value| {
        gateway.send(post(&format!("{BRIDGE}/{route}"), body.to_string()).key(key))
    };
    let invoke = |tool: &str| {
        order(
            "invoke",
            &key,
            json!({ "agent_id": "tides", "tool_name": tool, "arguments": { "port": "Oban" }, "req_id": "r" }),
        )
    };
    assert_eq!(
        gateway.send(get(&format!("{BRIDGE}/agents")).key(&key)).json()["agents"][0]["agent_id"],
        "tides"
    );
    let narrow = gateway.key_with(json!({ "scopes": { "tools": ["forecast"] } }));
    let tools =
        gateway.send(get(&format!("{BRIDGE}/agents/tides/tools")).key(&narrow)).json()["tools"]
            .take();
    assert_eq!(
        [&tools[0]["name"], &tools[0]["price"], &tools[1]],
        [&json!("forecast"), &json!("0.40"), &Value::Null]
    );

    assert_eq!(invoke("height").json()["result"]["content"][0]["text"], "Oban: 3.1 m");
    assert_eq!(invoke("broken").json()["result"]["isError"], true);
    let stranger = gateway.customer("stranger", "0");
    let printed = |line: &str| wait_until(line, || server.lines().iter().any(|it| it == line));
    std::thread::scope(|scope| {
        let running = scope.spawn(|| invoke("endless"));
        printed("endless began");
        let cancel =
            |key| order("cancel", key, json!({ "agent_id": "tides", "req_id": "r" })).status();
        assert_eq!([cancel(&stranger), cancel(&key)], [404, 200]);
        assert_eq!(running.join().unwrap().verdict(), (409, "agent.invocation.cancelled"));
    });
    printed("endless ended");

    let height = json!({ "agent_id": "tides", "tool_name": "height" });
    for (route, key, body, status, code) in [
        ("invoke", &*key, json!({}), 400, "MISSING_AGENT_ID"),
        ("invoke", &key, json!({ "agent_id": "tides" }), 400, "MISSING_TOOL_NAME"),
        ("cancel", &key, json!({ "req_id": "r" }), 400, "MISSING_REQ_OR_AGENT"),
        ("invoke", &key, json!({ "agent_id": "?", "tool_name": "a" }), 400, "INVALID_AGENT_ID"),
        (
            "invoke",
            &key,
            json!({ "agent_id": "down", "tool_name": "a" }),
            503,
            "BRIDGE_GATEWAY_UNAVAILABLE",
        ),
        (
            "invoke",
            &key,
            json!({ "agent_id": "tides", "tool_name": "endless", "timeout_ms": 50 }),
            503,
            "BRIDGE_GATEWAY_UNAVAILABLE",
        ),
        ("invoke", &narrow, height.clone(), 403, "SCOPE_DENIED"),
        ("invoke", &stranger, height.clone(), 402, "INSUFFICIENT_BALANCE"),
        ("invoke", "wrong", height, 401, "INVALID_API_KEY"),
    ] {
        let refusal = order(route, key, body);
        assert_eq!((refusal.status(), &refusal.json()["code"]), (status, &json!(code)));
    }
    assert_eq!(
        (gateway.balance().as_str(), &gateway.charges()[0]["endpoint"]),
        ("0.99", &json!("tool:height"))
    );
}

#[test]
#[ignore = "needs the conformance suite and Node 22; `make test-conformance` runs it"]
fn no_scenario_of_the_conformance_suite_scores_worse_through_tollgate() {
    let (_server, url) = server();
    let (gateway, key) = Gateway::selling(&tides(&[&url], "key_in = 'query:key'"));
    let scores = |url: &str| {
        let mut suite = std::process::Command::new(std::env::var("TOLLGATE_CONFORMANCE").unwrap());
        let suite = suite
            .args(["server", "--suite", "all", "--url", url])
            .current_dir(std::env::temp_dir());
        let output = String::from_utf8(suite.output().unwrap().stdout).unwrap();
        // As in `✓ ping: 1 passed, 0 failed`.
        let score = |line: &str| {
            let (name, rest) = line.strip_prefix(['✓', '✗'])?.split_once(": ")?;
            Some((name.to_owned(), rest.split_once(" passed")?.0.parse::<u32>().ok()?))
        };
        output.lines().filter_map(score).collect::<std::collections::BTreeMap<_, _>>()
    };
    let (direct, through) =
        (scores(&url), scores(&format!("http://{}{TIDES}?key={key}", gateway.address)));
    println!("directly: {direct:?}\nthrough Tollgate: {through:?}");
    assert!(direct.values().sum::<u32>() > 0);
    for (scenario, passed) in &direct {
        assert!(through[scenario] >= *passed, "{scenario}");
    }
}

//! The access log, and the metrics as Prometheus sees them.

use std::process::Command;

use crate::cluster::Cluster;
use crate::support::*;

#[test]
fn a_call_leaves_one_log_line_with_its_caller_outcome_and_charge() {
    const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let request = post(&shop("/goods?private"), "order")
        .key(&key)
        .header("X-Request-Id", "a \"b\"")
        .header("traceparent", TRACE);
    let mut line = gateway.log_of(&gateway.send(request));
    assert_eq!(origin.last().header("traceparent"), Some(TRACE));

    let [time, head, duration] = ["time", "head_us", "duration_us"]
        .map(|field| line.as_object_mut().unwrap().remove(field).unwrap());
    assert!(
        time.as_str().unwrap().ends_with('Z')
            && head.as_u64().unwrap() <= duration.as_u64().unwrap()
    );
    let expected = json!({
        "level": "info", "request_id": "a \"b\"", "client": "127.0.0.1", "method": "POST", "path": "/v1/call/shop/goods", "status": 200,
        "api": "shop", "endpoint": "default", "account": "acme", "key_id": "key_1", "upstream": origin.address,
        "attempts": 1, "bytes_in": 5, "bytes_out": 5, "charge": "0.01",
    });
    assert_eq!(line, expected);
}

#[test]
fn a_log_file_is_reopened_on_reload_and_complete_at_exit() {
    let config = "access_log = 'access.log'";
    let gateway = Gateway::start(config);
    gateway.send(get("/before"));
    wait_until("the first line", || {
        std::fs::read_to_string(gateway.path("access.log")).unwrap().contains("/before")
    });
    std::fs::rename(gateway.path("access.log"), gateway.path("access.log.1")).unwrap();
    gateway.reload(config);
    gateway.send(get("/after"));
    let log = std::fs::read_to_string(gateway.stop().path("access.log")).unwrap();
    assert!(log.lines().count() == 1 && log.contains("/after"), "{log}");
}

#[test]
fn metrics_pass_promtool_and_prometheus_scrapes_them() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    for request in [
        get(&shop("/callers-text")),
        get("/v1/call/callers-text"),
        request("CALLERS-TEXT", SHOP),
        get(&shop("/garbage")),
    ] {
        gateway.log_of(&gateway.send(request.key(&key)));
    }
    let text = gateway.admin_unsigned(get("/metrics")).text();
    assert!(text.lines().all(|line| line.starts_with("tollgate_") || line.starts_with('#')));
    assert!(!text.to_lowercase().contains("callers-text") && !text.contains("acme"));
    assert_eq!(
        gateway.metric(r#"tollgate_errors_total{api="shop",reason="upstream.response.invalid"}"#),
        Some(1.0)
    );
    gateway.write("metrics.txt", &text);
    run(Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(gateway.path("metrics.txt")).unwrap()))
    .success();

    let prometheus = Prometheus::scraping(&gateway);
    wait_until("a scrape", || {
        prometheus.query("sum(tollgate_charged_units_total)")["data"]["result"][0]["value"][1]
            == "200000"
    });

    let dashboard: Value =
        serde_json::from_str(include_str!("../../conf/grafana-dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    for expression in targets.map(|target| target["expr"].as_str().unwrap()) {
        let expression = expression.replace("$__rate_interval", "1m").replace("$api", ".*");
        wait_until(&expression, || prometheus.query(&expression)["data"]["result"][0].is_object());
    }
    assert_exported(alert_group("tollgate"), &text);
}

#[test]
fn a_node_exports_what_the_cluster_alerts_use() {
    let cluster = Cluster::start();
    let [node] = cluster.nodes("");
    assert_exported(alert_group("cluster"), &node.admin_unsigned(get("/metrics")).text());
}

pub fn alert_group(name: &str) -> &'static str {
    let mut groups = include_str!("../../conf/alerts.yml").split("- name: ");
    groups.find(|group| group.starts_with(name)).unwrap()
}

pub fn assert_exported(rules: &str, metrics: &str) {
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("tollgate_")) {
        assert!(metrics.contains(name), "an alert uses {name}, which is not exported");
    }
}

#[test]
fn the_alert_rules_pass_their_own_tests() {
    run(Command::new("promtool").args([
        "test",
        "rules",
        concat!(env!("CARGO_MANIFEST_DIR"), "/conf/alerts.test.yml"),
    ]))
    .success();
}

struct Prometheus {
    address: std::net::SocketAddr,
    _process: Process,
}

impl Prometheus {
    fn scraping(gateway: &Gateway) -> Self {
        let job = json!({ "job_name": "tollgate", "scrape_interval": "1s", "static_configs": [{ "targets": [gateway.admin_address] }] });
        gateway.write("prometheus.yml", json!({ "scrape_configs": [job] }).to_string());
        let arguments = [
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            "--web.listen-address=127.0.0.1:0",
        ];
        let process = Process::spawn(
            Command::new("prometheus").args(arguments).current_dir(gateway.path("")),
        );
        let address = wait_for("Prometheus to listen", || {
            let line = process.lines().into_iter().find(|line| line.contains("Listening on"))?;
            line.split_once("address=")?.1.split(' ').next()?.parse().ok()
        });
        Self { address, _process: process }
    }

    /// Null until Prometheus is ready.
    fn query(&self, expression: &str) -> Value {
        let query: String = url::form_urlencoded::byte_serialize(expression.as_bytes()).collect();
        let response = Client::connect(self.address)
            .unwrap()
            .send(&get(&format!("/api/v1/query?query={query}")))
            .unwrap();
        serde_json::from_slice(&response.body).unwrap_or_default()
    }
}

//! Results within an MCP session: each is paid for once, on whichever stream or node it comes.

use std::sync::Mutex;

use crate::cluster::Cluster;
use crate::mcp::{TIDES, labels, session, tides};
use crate::support::*;

/// A server whose streams can be resumed. The `n`th call's first event has the id `n`, and its result
/// is sent as `arguments.by` says, and on every `GET` that resumes it.
fn resuming() -> Origin {
    let results = Mutex::new(Vec::<String>::new());
    Origin::with(move |exchange| {
        if let Some(last) = exchange.request.header("last-event-id") {
            let result = results.lock().unwrap()[last.parse::<usize>().unwrap()].clone();
            return exchange.respond(200, "Content-Type: text/event-stream\r\n", result);
        }
        let request = exchange.request.json();
        let by = request["params"]["arguments"]["by"].as_str().unwrap_or("at once");
        let result = json!({ "protocolVersion": "1", "isError": by == "failing", "for": request["params"]["name"] });
        let result = json!({ "id": request["id"], "result": result });
        if request["method"] != "tools/call" {
            return exchange.respond(200, "Mcp-Session-Id: s1\r\n", result.to_string());
        }
        let (result, mut all) =
            (format!("id: end\r\ndata: {result}\r\n\r\n"), results.lock().unwrap());
        let first = format!("id: {}\ndata:\n\n", all.len());
        all.push(result.clone());
        drop(all);
        exchange.write([CHUNKED_HEAD.as_bytes(), &chunk(first)].concat())?;
        match by {
            "polling" => return exchange.write(chunk("")),
            "breaking" => return exchange.close(),
            "silence" => return exchange.read_until_silent(PATIENCE),
            "at once" => {}
            _ => exchange.hold(),
        }
        exchange.write([chunk(result), chunk("")].concat())
    })
}

struct Session {
    key: String,
    id: String,
}

impl Session {
    fn open(gateway: &Gateway, key: String) -> Self {
        Self { id: session(gateway, &key), key }
    }

    fn send(&self, message: Value) -> Request {
        post(TIDES, message.to_string()).key(&self.key).header("Mcp-Session-Id", &self.id)
    }

    /// Every call has the id 1.
    fn call(&self, tool: &str, by: &str) -> Request {
        let params = json!({ "name": tool, "arguments": { "by": by } });
        self.send(json!({ "id": 1, "method": "tools/call", "params": params }))
    }

    fn begin(&self, gateway: &Gateway, tool: &str, by: &str) -> Client {
        let mut client = gateway.connect();
        client.begin(&self.call(tool, by)).unwrap();
        client.next_chunk().unwrap();
        client
    }

    fn resume(&self, gateway: &Gateway, call: usize) -> Value {
        let request = get(TIDES).key(&self.key).header("Mcp-Session-Id", &self.id);
        response_in(&gateway.send(request.header("Last-Event-ID", call)).text())
    }

    fn cancel(&self) -> Request {
        self.send(json!({ "method": "notifications/cancelled", "params": { "requestId": 1 } }))
    }
}

fn response_in(events: &str) -> Value {
    serde_json::from_str(events.rsplit_once("data: ").unwrap().1).unwrap()
}

fn selling(more: &str) -> (Origin, Gateway, Session) {
    let origin = resuming();
    let (gateway, key) = Gateway::selling(&tides(&[&origin.url()], more));
    let session = Session::open(&gateway, key);
    (origin, gateway, session)
}

#[test]
fn a_result_is_charged_once_when_it_passes_however_its_stream_ended() {
    let (_origin, gateway, session) = selling("deadline = '1s'");
    assert_eq!(response_in(&gateway.send(session.call("whole", "at once")).text())["id"], 1);
    gateway.send(session.call("polled", "polling"));
    for (tool, by) in [("broken", "breaking"), ("late", "silence")] {
        assert!(gateway.connect().send(&session.call(tool, by)).is_err());
    }
    let _open = session.begin(&gateway, "killed", "silence");
    let gateway = gateway.kill().serve();
    assert_eq!(labels(&gateway), ["tool:whole"]);

    let tools = ["whole", "polled", "broken", "late", "killed"];
    for (call, tool) in tools.into_iter().enumerate() {
        for response in race(3, |_| session.resume(&gateway, call)) {
            assert_eq!((&response["id"], &response["result"]["for"]), (&json!(1), &json!(tool)));
        }
    }
    assert_eq!((labels(&gateway).len(), &*gateway.balance()), (5, "0.95"));
    let outside = get(TIDES).key(&session.key).header("Last-Event-ID", 0);
    assert_eq!(gateway.send(outside).status(), 400);
    gateway.verify();
}

#[test]
fn a_result_that_cannot_be_paid_for_is_withheld_until_it_can() {
    let (_origin, gateway, session) = selling("");
    (0..3).for_each(|_| drop(gateway.send(session.call("forecast", "polling"))));
    let codes = [0, 1, 2].map(|call| session.resume(&gateway, call)["error"]["code"].as_u64());
    assert_eq!(codes, [None, None, Some(402)]);
    assert_eq!(session.resume(&gateway, 0)["result"]["for"], "forecast");
    gateway.cli(&["account", "credit", "acme", "0.20"]).success();
    assert_eq!(session.resume(&gateway, 2)["result"]["for"], "forecast");
    assert_eq!(gateway.balance(), "0.00");
}

#[test]
fn calls_that_share_an_id_are_all_served_and_one_that_is_left_pays_when_it_is_resumed() {
    let (origin, gateway, session) = selling("");
    let open = ["forecast", "a", "b"].map(|tool| (session.begin(&gateway, tool, "waiting"), tool));
    drop(
        [("left", "waiting"), ("failed", "failing")].map(|it| session.begin(&gateway, it.0, it.1)),
    );
    wait_until("their money to be free", || gateway.account("acme")["reserved"] == "0.42");
    origin.release();
    for (mut client, tool) in open {
        let response = response_in(&client.next_chunk().unwrap().unwrap());
        assert_eq!((&response["id"], &response["result"]["for"]), (&json!(1), &json!(tool)));
    }
    assert_eq!(
        (&*gateway.balance(), &session.resume(&gateway, 4)["result"]["isError"]),
        ("0.58", &json!(true))
    );
    assert_eq!(session.resume(&gateway, 3)["result"]["for"], "left");
    assert_eq!(labels(&gateway), ["tool:a", "tool:b", "tool:forecast", "tool:left"]);
    let mut ids: Vec<_> =
        origin.requests()[1..6].iter().map(|it| it.json()["id"].to_string()).collect();
    ids.sort_unstable();
    ids.dedup();
    assert_eq!(ids.len(), 5);
}

#[test]
fn a_cancelled_call_is_free_and_released_from_any_node() {
    let (origin, cluster) = (resuming(), Cluster::start());
    let config = tides(&[&origin.url()], "");
    let nodes = cluster.nodes::<2>(&config);
    let session = Session::open(&nodes[0], nodes[0].customer("acme", "1.00"));
    wait_until("the key to spread", || {
        nodes[1].send(session.send(json!({ "method": "notifications/initialized" }))).status()
            == 200
    });
    for cancelled_at in &nodes {
        let mut client = session.begin(&nodes[0], "forecast", "silence");
        let id = origin.last().json()["id"].take();
        assert_eq!(cancelled_at.send(session.cancel()).verdict(), (200, ""));
        let told = response_in(&client.next_chunk().unwrap().unwrap());
        assert_eq!((&told["id"], &told["error"]["code"]), (&json!(1), &json!(409)));
        wait_until("the server to be told", || origin.last().json()["params"]["requestId"] == id);
        wait_until("the money to be free", || nodes[0].standing() == ["1.00", "0.00"]);
    }

    nodes[0].send(session.call("forecast", "at once"));
    nodes[0].send(session.call("height", "polling"));
    for (node, call) in [(1, 2), (1, 3), (0, 3)] {
        assert!(session.resume(&nodes[node], call)["result"].is_object());
    }
    wait_until("each to be charged once", || nodes.iter().all(|node| node.balance() == "0.59"));
}

#[test]
fn a_resumed_result_is_withheld_from_another_session_and_after_a_cancellation() {
    let (_origin, gateway, session) = selling("");
    gateway.send(session.call("forecast", "at once"));
    let stranger = Session::open(&gateway, gateway.customer("stranger", "1.00"));
    let peek = get(TIDES).key(&stranger.key).header("Mcp-Session-Id", &stranger.id);
    assert!(!gateway.send(peek.header("Last-Event-ID", 0)).text().contains("result"));

    gateway.send(session.call("forecast", "polling"));
    gateway.send(session.cancel());
    assert_eq!(session.resume(&gateway, 1)["error"]["code"], 409);
    assert_eq!(gateway.balance(), "0.60");
}

#[test]
fn a_rest_call_resumes_a_stream_that_the_server_closes() {
    let (_origin, gateway, session) = selling("");
    let body =
        json!({ "agent_id": "tides", "tool_name": "forecast", "arguments": { "by": "polling" } });
    let response =
        gateway.send(post("/api/v1/internal/bridge/invoke", body.to_string()).key(&session.key));
    assert_eq!(
        (&response.json()["result"]["for"], &*gateway.balance()),
        (&json!("forecast"), "0.60")
    );
}

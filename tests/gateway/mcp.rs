//! Selling MCP calls: what is charged, to callers who would rather not pay.

use std::io;

use crate::support::*;

pub const TIDES: &str = "/v1/call/tides";

/// `forecast` costs 0.40, and any other tool 0.01.
pub fn tides(upstreams: &[&str], more: &str) -> String {
    format!(
        "[[apis]]\nslug = 'tides'\nupstream = {upstreams:?}\nprotocol = 'mcp'\nprice = 0.01\n{more}
         [[apis.tools]]\nname = 'forecast'\nprice = 0.40\n"
    )
}

/// Answers with the request's `params.answer`, in the way that `params.by` says.
fn scripted(exchange: &mut Exchange<'_>) -> io::Result<()> {
    let request = serde_json::from_slice::<Value>(&exchange.request.body).unwrap_or_default();
    let mut answer = Some(request["params"]["answer"].clone())
        .filter(Value::is_object)
        .unwrap_or(json!({ "result": {} }));
    answer["id"] = request["id"].clone();
    let (result, by) = (chunk(event(&answer)), request["params"]["by"].as_str().unwrap_or("json"));
    if by == "json" && exchange.request.first_line.starts_with("POST") {
        let headers = "Content-Type: application/json\r\nMcp-Session-Id: s1\r\n";
        return exchange.respond(200, headers, answer.to_string());
    }
    if by.contains("late head") {
        exchange.hold();
    }
    exchange.write([CHUNKED_HEAD.as_bytes(), &chunk(": hello\n\n")].concat())?;
    match by {
        "closed" => exchange.write(chunk("")),
        "broken after" => exchange.write(result).and(exchange.close()),
        _ => {
            exchange.hold();
            exchange.write([result, chunk("")].concat())
        }
    }
}

fn selling(more: &str) -> (Origin, Gateway, String) {
    let origin = Origin::with(scripted);
    let (gateway, key) = Gateway::selling(&tides(&[&origin.url()], more));
    (origin, gateway, key)
}

fn rpc(key: &str, method: &str, params: Value) -> Request {
    post(
        TIDES,
        json!({ "jsonrpc": "2.0", "id": 7, "method": method, "params": params }).to_string(),
    )
    .key(key)
}

fn tool(key: &str, mut params: Value) -> Request {
    params.as_object_mut().unwrap().entry("name").or_insert("height".into());
    rpc(key, "tools/call", params)
}

pub fn session(gateway: &Gateway, key: &str) -> String {
    gateway.send(rpc(key, "initialize", json!({}))).header("mcp-session-id").unwrap().to_owned()
}

/// Sorted, since the workers' journals are folded in no order.
pub fn labels(gateway: &Gateway) -> Vec<Value> {
    gateway.balance();
    let mut labels: Vec<_> = gateway.charges().iter_mut().map(|it| it["endpoint"].take()).collect();
    labels.sort_by_key(Value::to_string);
    labels
}

#[test]
fn only_a_result_of_something_priced_is_charged() {
    let more = "resources = [{ uri = 'tide://charts/', price = 0.02 }]\nprompts = [{ name = 'plan', price = 0.03 }]";
    let (origin, gateway, key) = selling(more);
    origin.release();
    for request in [
        rpc(&key, "tools/list", json!({})),
        rpc(&key, "resources/read", json!({ "uri": "tide://notes/1" })),
        tool(&key, json!({ "answer": { "error": { "code": -32602 } } })),
        tool(&key, json!({ "answer": { "result": { "isError": true } }, "by": "stream" })),
        tool(&key, json!({ "answer": { "result": { "resultType": "input_required" } } })),
        tool(&key, json!({ "by": "closed" })),
        tool(&key, json!({ "by": "stream" })),
        tool(&key, json!({ "name": "Forecast" })),
        rpc(&key, "resources/read", json!({ "uri": "tide://charts/a/../%6fban" })),
        rpc(&key, "prompts/get", json!({ "name": "plan" })),
    ] {
        assert_eq!(gateway.send(request).verdict(), (200, ""));
    }
    assert!(gateway.connect().send(&tool(&key, json!({ "by": "broken after" }))).is_err());
    let expected =
        ["prompt:plan", "resource:tide://charts/", "tool:Forecast", "tool:height", "tool:height"];
    assert_eq!(
        (labels(&gateway), gateway.balance()),
        (expected.map(Value::from).into(), "0.53".into())
    );
}

#[test]
fn a_message_that_could_be_read_in_two_ways_is_refused() {
    let (origin, gateway, key) = selling("");
    let call = |params: &str| format!(r#"{{"id":1,"method":"tools/call","params":{params}}}"#);
    let deep = format!(r#"{{"name":"a","arguments":{}{}}}"#, "[".repeat(70), "]".repeat(70));
    for body in [
        format!("[{}]", call(r#"{"name":"forecast"}"#)),
        call(r#"{"name":"height","n\u0061me":"forecast"}"#),
        call(r#"{"name":"height","Name":"forecast"}"#),
        call(r#"{"name":"height","arguments":{"a":1,"a":2}}"#),
        call(r#"["forecast"]"#),
        call(&deep),
        r#"{"id":1,"method":"ping","Method":"tools/call"}"#.into(),
        r#"{"method":"tools/call","params":{"name":"forecast"}}"#.into(),
        r#"{"id":1,"method":"tasks/list"}"#.into(),
    ] {
        let refusal = gateway.send(post(TIDES, &body).key(&key));
        assert_eq!(
            (refusal.verdict(), &refusal.json()["error"]["code"]),
            ((400, "mcp.message.invalid"), &json!(-32600)),
            "{body}"
        );
    }
    let height = tool(&key, json!({}));
    for (name, value) in
        [("Mcp-Name", "forecast"), ("Mcp-Name", "=?base64?Zm9yZWNhc3Q=?="), ("Mcp-Method", "ping")]
    {
        let refusal = gateway.send(height.clone().header(name, value));
        assert_eq!((refusal.status(), &refusal.json()["error"]["code"]), (400, &json!(-32020)));
    }
    assert_eq!(
        gateway
            .send(height.clone().header("Content-Type", "application/json; charset=utf-7"))
            .status(),
        415
    );
    assert_eq!(
        gateway.send(request("POST", TIDES).key(&key).header("Content-Length", 5 << 20)).status(),
        413
    );
    assert_eq!(gateway.send(get(&format!("{TIDES}/sse")).key(&key)).status(), 404);
    assert_eq!(origin.hits(), 0);
    assert_eq!(gateway.send(height.header("Mcp-Name", "=?base64?aGVpZ2h0?=")).status(), 200);
}

#[test]
fn a_refusal_is_a_json_rpc_error_and_a_handshake_uses_no_limit() {
    let (_origin, gateway, _) = selling("");
    let limited =
        gateway.key_with(json!({ "limits": { "rpm": 1 }, "scopes": { "tools": ["height"] } }));
    let broke = gateway.customer("broke", "0");
    for request in [
        rpc(&broke, "initialize", json!({})),
        rpc(&limited, "initialize", json!({})),
        tool(&limited, json!({})),
    ] {
        assert_eq!(gateway.send(request).verdict(), (200, ""));
    }
    for (request, reason) in [
        (tool(&limited, json!({})), "limit.rpm"),
        (tool(&limited, json!({ "name": "forecast" })), "access.tool.denied"),
        (tool(&broke, json!({})), "billing.balance.insufficient"),
    ] {
        let refusal = gateway.send(request);
        let (body, id) = (refusal.json(), refusal.header("x-request-id").unwrap());
        assert_eq!((refusal.verdict(), &body["id"]), ((200, reason), &json!(7)));
        assert_eq!(
            [&body["error"]["data"]["reason"], &body["error"]["data"]["request_id"]],
            [reason, id]
        );
        assert_eq!(gateway.log_of(&refusal)["reason"], reason);
    }
    assert_eq!(gateway.metric(r#"tollgate_requests_total{api="tides",status="4xx"}"#), Some(3.0));
    assert_eq!(gateway.send(tool("wrong", json!({}))).status(), 401);
}

#[test]
fn a_session_or_task_stays_with_its_address_and_account_across_an_upgrade() {
    let origins = [Origin::with(scripted), Origin::with(scripted)];
    let (mut gateway, key) = Gateway::selling(&tides(&[&origins[0].url(), &origins[1].url()], ""));
    let stranger = gateway.customer("stranger", "1.00");
    let hits = || origins.each_ref().map(Origin::hits);
    let id = session(&gateway, &key);
    gateway.send(tool(
        &key,
        json!({ "answer": { "result": { "resultType": "task", "taskId": "t1" } } }),
    ));
    assert_eq!(hits(), [1, 1]);
    gateway.upgrade();

    let ping = |key: &str, id: &str| {
        gateway.send(rpc(key, "ping", json!({})).header("Mcp-Session-Id", id))
    };
    let collect = |key: &str| gateway.send(rpc(key, "tasks/get", json!({ "taskId": "t1" })));
    (0..2).for_each(|_| assert_eq!(ping(&key, &id).header("mcp-session-id"), Some(&*id)));
    (0..4).for_each(|_| assert_eq!(collect(&key).verdict(), (200, "")));
    assert_eq!((hits(), origins[0].last().header("mcp-session-id")), ([3, 5], Some("s1")));
    for refusal in [ping(&stranger, &id), ping(&key, "s1"), ping(&key, &id.replace("s1", "s2"))] {
        assert_eq!(refusal.verdict(), (404, "mcp.session.unknown"));
    }
    assert_eq!((collect(&stranger).verdict(), hits()), ((200, "mcp.task.unknown"), [3, 5]));
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_quiet_stream_outlasts_the_timeout() {
    let (origin, gateway, key) = selling("timeout = '200ms'");
    let mut listener = gateway.connect();
    listener.begin(&get(TIDES).key(&key)).unwrap();
    listener.next_chunk().unwrap();
    for _ in 0..2 {
        assert_eq!(gateway.send(tool(&key, json!({ "by": "late head" }))).status(), 504);
    }
    origin.release();
    assert!(listener.next_chunk().unwrap().unwrap().contains("result"));
    assert_eq!(gateway.balance(), "1.00");
}

#[test]
fn a_rest_call_reads_an_event_stream_however_its_type_is_spelt() {
    let origin = Origin::with(|exchange| {
        let answer = json!({ "id": exchange.request.json()["id"], "result": {} });
        exchange.respond(200, "Content-Type: Text/Event-Stream\r\n", event(&answer))
    });
    let (gateway, key) = Gateway::selling(&tides(&[&origin.url()], ""));
    let body = json!({ "agent_id": "tides", "tool_name": "forecast" }).to_string();
    let response = gateway.send(post("/api/v1/internal/bridge/invoke", body).key(&key));
    assert_eq!((response.status(), &*gateway.balance()), (200, "0.60"));
}

#[test]
fn a_tool_without_a_price_a_foreign_page_and_a_reserved_id_are_refused() {
    let (origin, gateway, key) =
        selling("unlisted = 'refuse'\ncors.origins = 'https://app.example'");
    let forecast = tool(&key, json!({ "name": "forecast" }));
    let reserved =
        r#"{"id":"_GET_stre\u0061m","method":"tools/call","params":{"name":"forecast"}}"#;
    let over_rest = json!({ "agent_id": "tides", "tool_name": "call_tool" }).to_string();
    for (request, verdict) in [
        (tool(&key, json!({ "name": "call_tool" })), (200, "access.tool.unlisted")),
        (
            post("/api/v1/internal/bridge/invoke", over_rest).key(&key),
            (403, "access.tool.unlisted"),
        ),
        (forecast.clone().header("Origin", "https://other.example"), (403, "access.origin.denied")),
        (post(TIDES, reserved).key(&key), (400, "mcp.message.invalid")),
        (forecast.header("Origin", "https://app.example"), (200, "")),
    ] {
        assert_eq!(gateway.send(request).verdict(), verdict);
    }
    assert_eq!((origin.hits(), &*gateway.balance()), (1, "0.60"));
}

#[test]
fn the_servers_challenge_stays_inside_and_its_redirect_keeps_the_key() {
    let origin = Origin::with(|exchange| match exchange.request.target() {
        "/mcp" => exchange.respond(307, "Location: /mcp/\r\n", ""),
        _ => exchange.respond(401, "WWW-Authenticate: Bearer realm=\"inner\"\r\n", "inner"),
    });
    let url = format!("{}/mcp", origin.url());
    let (gateway, key) = Gateway::selling(&tides(&[&url], "key_in = 'query:key'"));
    let ping = |target: &str| gateway.send(post(target, r#"{"id":1,"method":"ping"}"#));
    let redirect = ping(&format!("{TIDES}?key={key}"));
    let refusal = ping(redirect.header("location").unwrap());
    assert_eq!(
        (refusal.verdict(), origin.last().target()),
        ((502, "upstream.status.account"), "/mcp/")
    );
    assert!(refusal.header("www-authenticate").is_none() && !refusal.text().contains("inner"));
}

#[test]
fn free_streams_have_their_own_cap_and_end_with_their_key() {
    let (_origin, gateway, payer) = selling("max_in_flight = 3");
    let idler = gateway.customer("idler", "0");
    let listen = || {
        let mut listener = gateway.connect();
        assert_eq!(listener.begin(&get(TIDES).key(&idler)).unwrap().status(), 200);
        listener.next_chunk().unwrap();
        listener
    };
    let listeners = [(); 32].map(|()| listen());
    assert_eq!(gateway.send(get(TIDES).key(&idler)).status(), 429);
    assert_eq!(gateway.send(tool(&payer, json!({}))).verdict(), (200, ""));
    gateway.cli(&["key", "revoke", "key_2"]).success();
    for mut listener in listeners {
        assert!(listener.is_closed());
    }
}

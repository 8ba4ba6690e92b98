//! Coding agents through the bridge: their hints and tools, and providers' ways of answering them.

use crate::bridge::{bridged, create, delta, follow, last_event};
use crate::support::*;

/// A provider that gives the message in the request's `user`, with no `finish_reason`.
fn selling() -> (Origin, Gateway, String) {
    let provider = Origin::with(|exchange| {
        let request = exchange.request.json();
        let message = request["user"].as_str().map(|text| serde_json::from_str(text).unwrap());
        let message = message.unwrap_or(json!({ "content": "Done" }));
        let usage = json!({ "prompt_tokens": 30, "completion_tokens": 7 });
        if request["stream"] == true {
            let last = json!({ "choices": [], "usage": usage });
            return exchange.stream_events(&[delta(message, Some("")), last, json!("[DONE]")]);
        }
        exchange.respond_json(&json!({ "choices": [{ "message": message }], "usage": usage }))
    });
    let (gateway, key) = Gateway::selling(&bridged(&provider, ""));
    (provider, gateway, key)
}

/// The output, which must be the same streamed and whole but for its items' ids.
#[track_caller]
fn output(gateway: &Gateway, key: &str, mut fields: Value, message: Value) -> Vec<Value> {
    fields["user"] = message.to_string().into();
    let whole = gateway.send(create(key, fields.clone())).json();
    fields["stream"] = true.into();
    let streamed = last_event(&gateway.send(create(key, fields)))["response"].take();
    let [whole, streamed] = [whole, streamed].map(|response| {
        assert_eq!(response["status"], "completed", "{response}");
        let mut items = response["output"].as_array().unwrap().clone();
        items
            .iter_mut()
            .filter_map(Value::as_object_mut)
            .for_each(|item| item.retain(|name, _| name != "id" && name != "status"));
        items
    });
    assert_eq!(whole, streamed);
    whole
}

fn call(id: &str, name: &str, arguments: &Value) -> Value {
    json!({ "id": id, "type": "function", "function": { "name": name, "arguments": arguments.to_string() } })
}

fn function_names(chat: &Value) -> Vec<&str> {
    let tools = chat["tools"].as_array().into_iter().flatten();
    tools.map(|tool| tool["function"]["name"].as_str().unwrap()).collect()
}

#[test]
fn hints_and_hosted_tools_are_left_out_unless_a_tool_is_demanded() {
    let (provider, gateway, key) = selling();
    let mut fields = json!({ "include": ["reasoning.encrypted_content"], "client_metadata": { "turn": "1" },
        "truncation": "auto", "background": true, "reasoning": { "summary": "detailed", "context": "all_turns" },
        "tools": [{ "type": "web_search" }], "tool_choice": "auto", "parallel_tool_calls": true, "top_logprobs": 2,
        "input": [{ "type": "reasoning", "summary": [], "encrypted_content": "sealed" },
            { "type": "web_search_call", "id": "ws" }, { "role": "user", "content": "Hi" }] });
    let response = gateway.send(create(&key, fields.clone()));
    assert_eq!([&response.json()["status"], &response.json()["truncation"]], ["completed", "auto"]);
    let sent = json!({ "model": "small", "messages": [{ "role": "user", "content": "Hi" }], "max_tokens": 1000 });
    assert_eq!(provider.last().json(), sent);
    assert_eq!(gateway.log_of(&response)["left_out"], "top_logprobs, web_search");

    for choice in [json!("required"), json!({ "type": "web_search" })] {
        fields["tool_choice"] = choice;
        assert_eq!(
            gateway.send(create(&key, fields.clone())).verdict(),
            (400, "bridge.request.tool_skipped")
        );
    }
    let elsewhere = gateway.send(create(&key, json!({ "conversation": "c" })));
    assert_eq!(
        (elsewhere.verdict(), provider.hits()),
        ((400, "bridge.request.unsupported_parameter"), 1)
    );
}

#[test]
fn every_kind_of_tool_goes_out_as_a_function_and_comes_back_as_itself() {
    let (provider, gateway, key) = selling();
    let tools = json!([
        { "type": "custom", "name": "edit", "format": { "type": "grammar", "definition": "start: HUNK+" } },
        { "type": "namespace", "name": "tides", "tools": [{ "type": "function", "name": "read", "defer_loading": false }] },
        { "type": "local_shell" }, { "type": "shell" }, { "type": "apply_patch" },
        { "type": "tool_search", "execution": "client", "parameters": { "type": "object" } },
    ]);
    let operation = json!({ "type": "delete_file", "path": "old" });
    let kinds = [
        (
            "edit",
            json!({ "input": "+a\n" }),
            json!({ "type": "custom_tool_call", "name": "edit", "input": "+a\n" }),
        ),
        (
            "tides__read",
            json!({}),
            json!({ "type": "function_call", "name": "read", "namespace": "tides", "arguments": "{}" }),
        ),
        (
            "local_shell",
            json!({ "command": ["ls"], "env": {} }),
            json!({ "type": "local_shell_call", "action": { "type": "exec", "command": ["ls"], "env": {} } }),
        ),
        (
            "shell",
            json!({ "commands": ["ls"] }),
            json!({ "type": "shell_call", "action": { "commands": ["ls"] } }),
        ),
        (
            "apply_patch",
            json!({ "operation": operation }),
            json!({ "type": "apply_patch_call", "operation": operation }),
        ),
        (
            "tool_search",
            json!({ "query": "moon" }),
            json!({ "type": "tool_search_call", "execution": "client", "arguments": { "query": "moon" } }),
        ),
    ];
    for (function, arguments, mut item) in kinds {
        let made = call("c1", function, &arguments);
        item["call_id"] = "c1".into();
        let fields = json!({ "tools": tools, "store": false });
        assert_eq!(output(&gateway, &key, fields, json!({ "tool_calls": [made] })), [item.clone()]);

        let kind =
            format!("{}_output", item["type"].as_str().unwrap()).replace("search_call", "search");
        let input = json!([item, { "type": kind, "call_id": "c1", "output": "fine", "tools": [] }]);
        assert_eq!(
            gateway.send(create(&key, json!({ "tools": tools, "input": input }))).status(),
            200
        );
        let messages = provider.last().json()["messages"].take();
        assert_eq!(
            [&messages[0]["tool_calls"], &messages[1]["tool_call_id"]],
            [&json!([made]), &json!("c1")]
        );
    }
    let chat = provider.last().json();
    assert!(chat["tools"][0]["function"]["description"].as_str().unwrap().contains("start: HUNK+"));
    assert_eq!(
        function_names(&chat),
        ["edit", "tides__read", "local_shell", "shell", "apply_patch", "tool_search"]
    );
}

#[test]
fn tools_may_come_in_items_clash_or_be_chosen() {
    let (provider, gateway, key) = selling();
    let long = "n".repeat(70);
    let more = json!([{ "type": "custom", "name": "run" }, { "type": "function", "name": long }]);
    let mut fields = json!({ "tools": [{ "type": "function", "name": "run" }], "tool_choice": { "type": "custom", "name": "run" },
        "input": [{ "type": "additional_tools", "role": "developer", "tools": more }, { "role": "user", "content": "Hi" }] });
    assert_eq!(gateway.send(create(&key, fields.clone())).status(), 200);
    let chat = provider.last().json();
    let names = function_names(&chat);
    assert!(names[0] == "run" && names[1].starts_with("run_") && names[2].len() == 64, "{names:?}");
    assert_eq!(chat["tool_choice"]["function"]["name"], names[1]);

    fields["tool_choice"] =
        json!({ "type": "allowed_tools", "mode": "required", "tools": [more[1]] });
    let items =
        output(&gateway, &key, fields, json!({ "tool_calls": [call("c1", names[2], &json!({}))] }));
    assert_eq!(
        (&items[0]["name"], function_names(&provider.last().json())),
        (&json!(long), vec![names[2]])
    );
}

#[test]
fn a_tools_image_follows_the_last_of_the_outputs() {
    let (provider, gateway, key) = selling();
    let result =
        |id, output| json!({ "type": "function_call_output", "call_id": id, "output": output });
    let image = json!([{ "type": "input_image", "image_url": "data:image/png;base64,AAAA" }]);
    gateway
        .send(create(&key, json!({ "input": [result("a", image), result("b", json!("text"))] })));
    let messages = provider.last().json()["messages"].take();
    assert_eq!([0, 1, 2].map(|position| &messages[position]["role"]), ["tool", "tool", "user"]);
    assert_eq!(messages[2]["content"][0]["image_url"]["url"], "data:image/png;base64,AAAA");
}

#[test]
fn content_may_be_a_list_of_parts() {
    let (_provider, gateway, key) = selling();
    let parts = json!([{ "type": "thinking", "thinking": [{ "type": "text", "text": "Hm" }] },
        { "type": "text", "text": "High " }, { "type": "reference", "reference_ids": [1] }, { "type": "text", "text": "tide" }]);
    let items = output(&gateway, &key, json!({}), json!({ "content": parts }));
    assert_eq!(
        [&items[0]["type"], &items[0]["content"][0]["text"], &items[1]["content"][0]["text"]],
        ["reasoning", "Hm", "High tide"]
    );
    assert_eq!(gateway.balance(), "0.9998");
}

#[test]
fn a_providers_state_goes_back_with_its_call_stored_or_not() {
    let (provider, gateway, key) = selling();
    let mut made = call("c1", "read", &json!({}));
    made["extra_content"] = json!({ "google": { "thought_signature": "c2ln+/==" } });
    let message = json!({ "tool_calls": [made] });
    let item = output(&gateway, &key, json!({ "store": false }), message.clone()).remove(0);
    let result =
        json!({ "type": "function_call_output", "call_id": item["call_id"], "output": "fine" });
    gateway.send(create(&key, json!({ "store": false, "input": [item, result] })));
    let messages = provider.last().json()["messages"].take();
    assert_eq!(
        [&messages[0]["tool_calls"][0], &messages[1]["tool_call_id"]],
        [&made, &json!("c1")]
    );

    let stored = gateway.send(create(&key, json!({ "user": message.to_string() }))).json();
    gateway.send(follow(&key, &stored));
    assert_eq!(provider.last().json()["messages"][1]["tool_calls"][0], made);
}

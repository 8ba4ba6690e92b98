//! The real Codex CLI through the bridge, against a scripted provider.

use std::process::{Command, Stdio};

use crate::bridge::delta;
use crate::support::*;

const PATCH: &str = "*** Begin Patch\n*** Add File: tide.txt\n+high water\n*** End Patch\n";
const ANSWER: &str = "The tide is written down.";

/// Runs a command, applies a patch and answers, with whichever tools Codex offers for this model.
fn next_message(chat: &Value) -> Value {
    let offers =
        |name| chat["tools"].as_array().unwrap().iter().any(|it| it["function"]["name"] == name);
    let turn =
        chat["messages"].as_array().unwrap().iter().filter(|it| it["role"] == "tool").count();
    let command = json!({ "cmd": "echo $((6 * 7))-ran" });
    let script =
        |call: String| ("functions__exec", json!({ "input": format!("text(await tools.{call})") }));
    let (name, arguments) = match turn {
        0 if offers("exec_command") => ("exec_command", command),
        0 => script(format!("exec_command({command})")),
        1 if offers("apply_patch") => ("apply_patch", json!({ "input": PATCH })),
        1 if offers("exec_command") => {
            ("exec_command", json!({ "cmd": format!("apply_patch <<'END'\n{PATCH}END") }))
        }
        1 => script(format!("apply_patch({})", json!(PATCH))),
        _ => return json!({ "content": ANSWER }),
    };
    json!({ "reasoning_content": "One step at a time", "tool_calls": [{ "index": 0, "id": format!("call_{turn}"),
        "function": { "name": name, "arguments": arguments.to_string() }, "extra_content": { "turn": turn } }] })
}

/// The settings that the manual gives.
fn settings(gateway: &Gateway) -> String {
    let blocks = include_str!("../../docs/bridge.md").split("```toml\n");
    let block =
        blocks.filter_map(|it| it.split("```").next()).find(|it| it.contains("model_provider ="));
    let settings = block.unwrap().replace("127.0.0.1:3000", &gateway.address.to_string());
    format!("check_for_update_on_startup = false\nanalytics.enabled = false\n{settings}")
}

#[test]
#[ignore = "needs the Codex CLI; `make test-codex` runs it"]
fn codex_runs_a_command_applies_a_patch_and_pays_for_each_turn() {
    let interfaces = std::fs::read_to_string("/proc/net/dev").unwrap();
    assert_eq!(
        interfaces.matches(':').count(),
        1,
        "Codex runs only where there is nothing but loopback"
    );
    // Codex chooses its tools by the model's name.
    for model in ["small", "gpt-5.5", "gpt-6-sol"] {
        let provider = Origin::with(|exchange| {
            let usage = json!({ "choices": [], "usage": { "prompt_tokens": 3000, "completion_tokens": 70 } });
            let message = delta(next_message(&exchange.request.json()), Some("stop"));
            exchange.stream_events(&[message, usage, json!("[DONE]")])
        });
        let more = "bridge = 'responses'\n[[apis.models]]\nname = 'other'\naliases = ['gpt-5.5', 'gpt-6-sol']
            input_price = 1\noutput_price = 10";
        let (gateway, key) = Gateway::selling(&llm(&provider.url(), more));
        let [home, work] =
            [(); 2].map(|()| tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        std::fs::write(home.path().join("config.toml"), settings(&gateway)).unwrap();

        let mut codex = Command::new("timeout");
        codex
            .arg("60")
            .arg(std::env::var("TOLLGATE_CODEX").unwrap())
            .current_dir(&work)
            .stdin(Stdio::null());
        codex
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .env("TOLLGATE_KEY", &key);
        codex.env("HOME", home.path()).env("CODEX_HOME", home.path());
        codex.args([
            "exec",
            "--skip-git-repo-check",
            "--sandbox=workspace-write",
            "--model",
            model,
            "Note the tide",
        ]);
        let output = run(&mut codex).success();

        assert!(output.contains(ANSWER), "{output}");
        let written = std::fs::read_to_string(work.path().join("tide.txt"));
        assert_eq!(written.ok().as_deref(), Some("high water\n"), "{output}");
        let messages = provider.last().json()["messages"].to_string();
        assert!(
            messages.contains("42-ran") && messages.contains(r#""extra_content":{"turn":1}"#),
            "{output}"
        );
        let amounts: Vec<_> =
            gateway.charges().iter_mut().map(|charge| charge["amount"].take()).collect();
        assert_eq!((provider.hits(), amounts), (3, vec![json!("-0.0037"); 3]), "{model}");
    }
}

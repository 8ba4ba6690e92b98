//! Quotas, rates and nonces across nodes, with Redis and without it.

use std::time::Instant;

use crate::cluster::{Cluster, SIGNED, await_state, known, limited_key};
use crate::support::*;

/// How many of 30 calls, raced over all the nodes, pass.
fn passing(nodes: &[Gateway], key: &str) -> usize {
    count(&race(30, |index| nodes[index % nodes.len()].call("", key).status()), 200)
}

fn used(node: &Gateway, key: &str, owner: &str, limit: &str) -> Value {
    node.send(get("/v1/account").key(key)).json()["limits"][owner][limit]["used"].clone()
}

/// A call that stays open for as long as the client lives, unless it is refused.
fn open_call(node: &Gateway, key: &str) -> Option<Client> {
    let mut client = node.connect();
    let head = client.begin(&get(&shop("/stream")).key(key)).unwrap();
    (head.status() == 200).then_some(client)
}

/// Makes signed calls of `acme`'s, by their nonce.
fn signing(nodes: &[Gateway]) -> impl Fn(&str) -> Request + use<> {
    let signer = Signer::issue(&nodes[0]);
    known(nodes, signer.key.clone());
    move |nonce: &str| signer.sign(get(SIGNED), unix_now(), nonce, b"")
}

#[test]
fn quotas_rates_and_nonces_are_exact_in_a_race_over_three_nodes() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    nodes[0].customer("acme", "100");

    let key = limited_key(&nodes, json!({ "lifetime_requests": 20 }));
    let passed = passing(&nodes, &key);
    assert!(passed <= 20, "{passed}");
    nodes[0].buy(&key, 20 - passed);
    nodes.iter().for_each(|node| node.await_refusal(&key, 403));

    for limit in ["rpm", "rpd"] {
        let key = limited_key(&nodes, json!({ limit: 7 }));
        assert_eq!(passing(&nodes, &key), 7, "{limit}");
        for node in &nodes {
            assert_eq!(node.call("", &key).verdict(), (429, format!("limit.{limit}").as_str()));
            assert_eq!(used(node, &key, "key", limit), 7);
        }
    }

    let (key, started) = (limited_key(&nodes, json!({ "rps": 1, "burst": 5 })), Instant::now());
    let passed = passing(&nodes, &key);
    assert!((5..=5 + started.elapsed().as_secs() as usize).contains(&passed), "{passed}");
    wait_until("the bucket to empty", || nodes[1].call("", &key).verdict() == (429, "limit.burst"));
    nodes[2].buy(&key, 1);

    let once = signing(&nodes)("once");
    assert_eq!(count(&race(12, |index| nodes[index % 3].send(once.clone()).status()), 200), 1);
    for node in &nodes {
        assert_eq!(node.send(once.clone()).verdict(), (401, "auth.signature.replayed"));
    }
}

#[test]
fn a_token_rate_keeps_only_what_each_node_used() {
    let usage = json!({ "usage": { "prompt_tokens": 60, "completion_tokens": 90 } });
    let (cluster, provider) =
        (Cluster::start(), Origin::with(move |exchange| exchange.respond_json(&usage)));
    let nodes = cluster.nodes::<3>(&llm(&provider.url(), ""));
    nodes[0].customer("acme", "100");
    let key = limited_key(&nodes, json!({ "tpm": 600 }));
    // The bound is 34 bytes and 250 tokens, so the third call fits only once the others are corrected.
    let request =
        post(CHAT, json!({ "model": "small", "max_tokens": 250 }).to_string()).bearer(&key);
    for node in &nodes {
        wait_until("a call to pass", || node.send(request.clone()).status() == 200);
    }
    wait_until("the last correction", || used(&nodes[0], &key, "key", "tpm") == 450);
    for node in &nodes {
        assert_eq!(node.send(request.clone()).verdict(), (429, "limit.tpm"));
    }
}

#[test]
fn a_call_that_one_limit_refuses_uses_up_none_of_the_others_on_any_node() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("");
    nodes[0].customer("acme", "100");
    nodes[0].patch("/admin/accounts/acme", json!({ "limits": { "rpd": 50 } }));
    let by_rate = limited_key(&nodes, json!({ "rpm": 2, "lifetime_requests": 1000 }));
    let by_quota = limited_key(&nodes, json!({ "rpm": 9, "lifetime_requests": 1 }));
    assert_eq!(passing(&nodes, &by_rate), 2);
    nodes[0].buy(&by_quota, 1);
    nodes.iter().for_each(|node| node.await_refusal(&by_quota, 403));
    for (key, owner, limit, expected) in [
        (&by_rate, "key", "lifetime_requests", 2),
        (&by_rate, "account", "rpd", 3),
        (&by_quota, "key", "rpm", 1),
    ] {
        wait_until(limit, || used(&nodes[2], key, owner, limit) == expected);
    }
}

#[test]
fn concurrent_slots_are_shared_and_only_a_dead_nodes_expire() {
    let cluster = Cluster::start();
    let nodes = cluster.nodes::<3>("store.lease = '3s'");
    nodes[0].customer("acme", "100");
    let key = limited_key(&nodes, json!({ "concurrent": 2 }));
    let [living, dying, third] = nodes;
    let (oldest, _orphan) = (open_call(&living, &key).unwrap(), open_call(&dying, &key).unwrap());
    assert_eq!(third.call("", &key).verdict(), (429, "limit.concurrent"));
    assert_eq!(used(&third, &key, "key", "concurrent"), 2);

    dying.kill();
    let _heir = wait_for("the dead node's slot to expire", || open_call(&third, &key));
    assert_eq!(third.call("", &key).verdict(), (429, "limit.concurrent"));
    drop(oldest);
    third.buy(&key, 1);
}

#[test]
fn without_redis_each_node_keeps_the_limits_by_itself_until_it_is_back() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes::<2>("");
    nodes[0].customer("acme", "100");
    let (key, signed) = (limited_key(&nodes, json!({ "rpm": 3 })), signing(&nodes));

    cluster.redis.stop();
    await_state(&nodes, "redis", "down");
    assert_eq!(passing(&nodes, &key), 6);
    assert_eq!((nodes[0].send(signed("down")).status(), nodes[0].readiness().status()), (503, 200));

    cluster.redis.start();
    await_state(&nodes, "redis", "ok");
    assert_eq!(passing(&nodes, &limited_key(&nodes, json!({ "rpm": 3 }))), 3);
    assert_eq!(nodes[0].send(signed("up")).status(), 200);
}

#[test]
fn a_node_told_to_refuse_starts_without_redis_and_refuses_only_limited_calls() {
    let (mut redis, origin) = (Redis::new(), Origin::start());
    redis.stop();
    let (gateway, unlimited) = Gateway::selling(&format!(
        "store.redis = '{}'\nstore.redis_down = 'refuse'\n{}",
        redis.url(),
        api(&origin.url(), "")
    ));
    let (key, nodes) = (gateway.key_with(json!({ "limits": { "rpm": 1 } })), [gateway]);
    let statuses = || {
        let call = |key: &str| nodes[0].call("", key).status();
        [call(&unlimited), call(&key), call(&key), nodes[0].readiness().status()]
    };
    await_state(&nodes, "redis", "down");
    assert_eq!(statuses(), [200, 503, 503, 503]);

    redis.start();
    await_state(&nodes, "redis", "ok");
    assert_eq!(statuses(), [200, 200, 429, 200]);
    assert_eq!(nodes[0].balance(), "0.97");
}

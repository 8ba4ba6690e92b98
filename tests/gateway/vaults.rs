//! Settlement on Soroban, against the RPC double in `tests/stellar`, which is built on `stellar-sdk`.

use std::net::SocketAddr;

use crate::support::*;

/// 1.00 in the vault's units.
const ONE: u64 = 10_000_000;

struct Node {
    address: SocketAddr,
    contract: String,
    config: String,
    _process: Process,
}

impl Node {
    fn start() -> Self {
        Self::with_ledgers_every("0.05")
    }

    fn with_ledgers_every(seconds: &str) -> Self {
        let process = Process::spawn(python("stellar/serve.py").arg(seconds));
        let hello: Value =
            wait_for("the RPC double", || serde_json::from_str(process.lines().first()?).ok());
        let [url, passphrase, secret] =
            ["url", "passphrase", "source_secret"].map(|name| hello[name].as_str().unwrap());
        let config = format!(
            "jwt.secret = '{JWT_SECRET}'\n[soroban]\nrpc_url = '{url}'\npassphrase = '{passphrase}'\nsecret_key = '{secret}'\n"
        );
        let address = url.trim_start_matches("http://").trim_end_matches('/').parse().unwrap();
        let mut node = Self { address, contract: String::new(), config, _process: process };
        node.contract = node.control("vault", json!({ "balance": ONE }))["contract"]
            .as_str()
            .unwrap()
            .to_owned();
        node
    }

    /// A gateway whose `acme` is backed by the vault, and its key.
    fn gateway(&self, settings: &str) -> (Gateway, String) {
        let gateway = Gateway::start(&format!("{}{settings}", self.config));
        gateway.admin_ok("/admin/accounts", json!({ "id": "acme", "vault": self.contract }));
        wait_until("the vault to be read", || gateway.balance() == "1.00");
        let key = gateway.key_with(json!({}));
        (gateway, key)
    }

    fn control(&self, what: &str, body: Value) -> Value {
        let request = post(&format!("/control/{what}"), body.to_string())
            .header("Content-Type", "application/json");
        let response = Client::connect(self.address).unwrap().send(&request).unwrap();
        assert_eq!(response.status(), 200, "{}", response.text());
        response.json()
    }

    fn fault(&self, method: &str, fault: &str, times: u32) {
        let mut body = json!({ "method": method, "fault": fault, "times": times });
        if method == "simulateTransaction" {
            body["function"] = json!("deduct");
        }
        self.control("fault", body);
    }

    fn state(&self) -> Value {
        Client::connect(self.address).unwrap().send(&get("/control/state")).unwrap().json()
    }

    fn deductions(&self) -> Vec<Value> {
        self.state()["vaults"][&self.contract]["deductions"].as_array().unwrap().clone()
    }

    fn deducted(&self) -> u64 {
        self.deductions().iter().map(|deduction| deduction["amount"].as_u64().unwrap()).sum()
    }

    fn set_balance(&self, units: u64) {
        self.set("balance", units);
    }

    fn set(&self, setting: &str, value: impl Into<Value>) {
        self.control("vault", json!({ "contract": self.contract, setting: value.into() }));
    }

    /// Repeats a deduction until it succeeds, moving the ledger past any transaction that is stuck.
    fn insist(&self, gateway: &Gateway, request: &Request) -> Value {
        wait_for("the deduction to succeed", || {
            let response = gateway.send(request.clone());
            assert!(
                matches!(response.status(), 200 | 502 | 504)
                    && !response.text().contains("RAW_RPC"),
                "{}",
                response.text()
            );
            if response.status() == 504 {
                self.control("advance", json!({ "seconds": 40 }));
            }
            (response.status() == 200).then(|| response.json())
        })
    }
}

fn vault(gateway: &Gateway) -> Value {
    gateway.list("/admin/vaults?", "vaults").remove(0)
}

#[test]
fn the_sdk_accepts_the_doubles_replies_and_the_double_rejects_what_a_node_would() {
    run(&mut python("stellar/check_double.py")).success();
}

#[test]
fn a_deduction_settles_on_the_chain_or_says_why_not() {
    let node = Node::start();
    let (gateway, _) = node.gateway("max_unsettled = 5\ninterval = '1h'\nrpc_timeout = '2s'");
    let answer = gateway.send(deduct("a request id that is no Symbol", "0.10")).json();
    assert_eq!(
        (&answer["stellarTxHash"], node.deducted()),
        (&node.deductions()[0]["hash"], ONE / 10)
    );
    assert_eq!(
        gateway.send(look_up("a%20request%20id%20that%20is%20no%20Symbol")).json()["stellarTxHash"],
        answer["stellarTxHash"]
    );

    let refusal = |expected: (u16, &str)| {
        let response = gateway.send(deduct("r", "0.50").header("Idempotency-Key", "k"));
        assert_eq!((response.status(), response.json()["code"].as_str().unwrap()), expected);
        assert!(!response.text().contains("RAW_RPC") && gateway.send(look_up("r")).status() == 404);
    };
    for fault in ["http_500", "garbage", "rpc_error"] {
        node.fault("simulateTransaction", fault, 1);
        refusal((502, "SOROBAN_RPC_ERROR"));
    }
    node.fault("sendTransaction", "fail_on_apply", 3);
    refusal((502, "SOROBAN_RPC_ERROR"));
    node.fault("simulateTransaction", "hang_before", 1);
    refusal((504, "SOROBAN_RPC_TIMEOUT"));
    assert_eq!(
        (gateway.balance().as_str(), &gateway.list("/admin/usage?", "usage")[0]["amount"]),
        ("0.90", &json!("0.10"))
    );

    node.set_balance(ONE / 5);
    refusal((402, "INSUFFICIENT_BALANCE"));
    wait_until("the vault to be read again", || gateway.balance() == "0.20");
    assert_eq!(
        (node.deducted(), gateway.process.lines().concat().contains("RAW_RPC")),
        (ONE / 10, false)
    );
    assert_eq!(
        gateway.admin(post("/admin/accounts/acme/credits", r#"{"amount":"1"}"#)).status(),
        400
    );
    gateway.verify();
}

#[test]
fn an_account_with_a_vault_cannot_pay_by_card() {
    let (mut node, stripe) = (Node::start(), Stripe::start());
    node.config.insert_str(0, &format!("{PORTAL}{}", stripe.config()));
    let (gateway, key) = node.gateway("max_unsettled = 1");
    assert!(gateway.send(top_up(&key, "5")).text().contains("money is in its vault"));
    assert_eq!(stripe.control("settings", json!({}))["sessions"], 0);
}

#[test]
fn every_fault_of_the_rpc_node_ends_in_exactly_one_deduction() {
    let node = Node::start();
    let (gateway, _) = node.gateway(
        "max_unsettled = 5\ninterval = '200ms'\ntimeout = '1500ms'\nrpc_timeout = '500ms'",
    );
    let faults = [
        ("getLedgerEntries", "hang_before", 1),
        ("sendTransaction", "hang_before", 1),
        ("sendTransaction", "hang_after", 1),
        ("sendTransaction", "try_again_later", 1),
        ("sendTransaction", "drop", 2),
        ("sendTransaction", "error_after_apply", 1),
        ("sendTransaction", "fail_on_apply", 1),
        ("getTransaction", "garbage", 2),
        ("getTransaction", "not_found", 0),
    ];
    for (done, (method, fault, times)) in faults.into_iter().enumerate() {
        node.fault(method, fault, times);
        let answer = node.insist(&gateway, &deduct(&done.to_string(), "0.01"));
        assert_eq!(
            (node.deductions().len(), &answer["stellarTxHash"]),
            (done + 1, &node.deductions()[done]["hash"]),
            "{method} {fault}"
        );
    }
    assert_eq!(
        (gateway.balance().as_str(), &vault(&gateway)["unsettled"]),
        ("0.91", &json!("0.00"))
    );
}

#[test]
fn kill_9_at_every_step_of_a_vault_settlement_ends_in_exactly_one_deduction() {
    let node = Node::start();
    let (mut gateway, _) = node.gateway("max_unsettled = 5\ninterval = '200ms'");
    let steps = [
        ("simulateTransaction", "hang_before"),
        ("sendTransaction", "hang_before"),
        ("sendTransaction", "hang_after"),
        ("getTransaction", "hang_before"),
    ];
    for (done, (method, fault)) in steps.into_iter().enumerate() {
        let (request, mut client) =
            (deduct(&done.to_string(), "0.01").header("Idempotency-Key", done), gateway.connect());
        node.fault(method, fault, 1);
        client.write(request.bytes()).unwrap();
        wait_until("the step to be reached", || node.state()["holding"] == 1);
        assert_eq!(gateway.send(request.clone()).json()["code"], "IDEMPOTENCY_IN_PROGRESS");
        assert_eq!(gateway.send(look_up(&done.to_string())).status(), 504, "it is no success yet");
        let site = gateway.kill();
        node.control("clear", json!({}));
        gateway = site.serve();
        node.insist(&gateway, &request);
        assert_eq!(node.deductions().len(), done + 1, "{method} {fault}");
    }
    assert_eq!(gateway.balance(), "0.96");
    gateway.verify();
}

#[test]
fn calls_never_wait_for_the_chain_and_settle_in_batches_under_the_cap() {
    let (node, origin) = (Node::start(), Origin::start());
    let (gateway, key) = node.gateway(&format!(
        "max_unsettled = 0.2\nmax_deduct = 0.03\ninterval = '200ms'\n{}",
        api(&origin.url(), "")
    ));
    node.fault("getLedgerEntries", "http_500", 0);
    assert_eq!(count(&race(40, |_| gateway.call("", &key).status()), 200), 20);
    assert_eq!(gateway.call("", &key).verdict(), (503, "billing.settlement.behind"));
    assert_eq!(gateway.send(deduct("over the cap", "0.50")).status(), 400);
    wait_until("the metric", || gateway.metric("tollgate_vault_unsettled_units") == Some(2e6));
    gateway.advance_clock(std::time::Duration::from_secs(5));
    wait_until("its age", || gateway.metric("tollgate_vault_unsettled_age_seconds") >= Some(5.0));
    let table = gateway
        .run(&["account", "vaults", "--url", &format!("http://{}", gateway.admin_address)])
        .success();
    assert!(
        table.split_whitespace().collect::<Vec<_>>().join(" ").contains("acme 1.00 0.20 20"),
        "{table}"
    );

    node.control("clear", json!({}));
    wait_until("calls to flow again", || gateway.call("", &key).status() == 200);
    wait_until("all to be settled", || vault(&gateway)["unsettled"] == "0.00");
    let deductions = node.deductions();
    assert!(
        deductions[..7].iter().all(|item| item["hash"] == deductions[0]["hash"]),
        "{deductions:?}"
    );
    assert_eq!((node.deducted(), gateway.balance().as_str()), (21 * ONE / 100, "0.79"));
    gateway.verify();
}

#[test]
fn a_vault_emptied_behind_our_back_stops_calls_and_shows_the_shortfall() {
    let (node, origin) = (Node::start(), Origin::start());
    let (gateway, key) =
        node.gateway(&format!("max_unsettled = 5\ninterval = '200ms'\n{}", api(&origin.url(), "")));
    node.fault("getLedgerEntries", "http_500", 0);
    (0..5).for_each(|_| assert_eq!(gateway.call("", &key).status(), 200));
    node.set_balance(ONE / 50);
    wait_until("the shortfall", || gateway.metric("tollgate_vault_shortfall_units") == Some(3e5));
    node.control("clear", json!({}));
    wait_until("what is left to be collected", || {
        node.deducted() == ONE / 50 && vault(&gateway)["unsettled"] == "0.03"
    });
    assert_eq!(
        (gateway.call("", &key).status(), &vault(&gateway)["shortfall"]),
        (402, &json!("0.03"))
    );
    gateway.verify();

    node.set_balance(ONE);
    wait_until("the debt to be paid", || vault(&gateway)["unsettled"] == "0.00");
    wait_until("calls to flow again", || gateway.call("", &key).status() == 200);
    assert_eq!(gateway.balance(), "0.96");
}

#[test]
fn an_import_may_give_a_vaults_account_a_key_but_no_balance() {
    let node = Node::start();
    let (gateway, _) = node.gateway("max_unsettled = 5");
    let dry_run = |balance: &str| {
        let file = format!("account,key,balance\nacme,sk-legacy-0000000001,{balance}");
        gateway.admin(post("/admin/keys/import?apis=*&dry_run=true", file)).json()
    };
    assert_eq!(dry_run("")["keys"], 1);
    let detail = &dry_run("5")["details"][0];
    assert!(
        detail["field"] == "line 2" && detail["message"].to_string().contains("vault"),
        "{detail}"
    );
}

fn transactions(gateway: &Gateway, outcome: &str) -> f64 {
    gateway.metric(&format!("tollgate_vault_transactions_total{{outcome=\"{outcome}\"}}")).unwrap()
}

#[test]
fn an_account_is_not_served_from_a_vault_that_cannot_be_deducted_from() {
    let (node, origin) = (Node::start(), Origin::start());
    node.set("numeric_ids", true);
    let (gateway, key) =
        node.gateway(&format!("max_unsettled = 5\ninterval = '200ms'\n{}", api(&origin.url(), "")));
    assert_eq!(
        (gateway.call("", &key).verdict(), origin.hits()),
        ((503, "billing.settlement.behind"), 0)
    );
    assert_eq!(vault(&gateway)["collectable"], false);
    assert!(
        gateway.await_log("contract", &node.contract)["cause"]
            .to_string()
            .contains("another version")
    );
    wait_until("the metric", || gateway.metric("tollgate_vaults_uncollectable") == Some(1.0));
    let metrics = gateway.admin_unsigned(get("/metrics")).text();
    crate::observability::assert_exported(crate::observability::alert_group("vaults"), &metrics);

    node.set("numeric_ids", false);
    wait_until("calls to flow", || gateway.call("", &key).status() == 200);
    wait_until("the call to be settled", || node.deducted() == ONE / 100);

    node.set("authorized_caller", "someone else");
    assert_eq!(gateway.call("", &key).status(), 200);
    gateway.await_log("cause", "`secret_key` is not its authorised caller");
    wait_until("calls to stop", || gateway.call("", &key).status() == 503);
    gateway.verify();
}

#[test]
fn a_transaction_that_does_not_go_through_is_counted_and_the_fee_rises() {
    let node = Node::start();
    let (gateway, _) =
        node.gateway("max_unsettled = 5\ninterval = '200ms'\ntimeout = '1s'\nmax_fee = 100000");
    for (fault, outcome, result) in [
        ("fail_on_apply", "failed", "TxFailed"),
        ("try_again_later", "declined", "TRY_AGAIN_LATER"),
    ] {
        node.fault("sendTransaction", fault, 1);
        node.insist(&gateway, &deduct(fault, "0.01"));
        assert_eq!(gateway.await_log("result", result)["level"], "WARN");
        assert!(transactions(&gateway, outcome) >= 1.0);
    }
    // The bids are 1,000 and 10,000, and then all that `max_fee` leaves.
    node.control("surge", json!({ "fee": 50_000 }));
    node.insist(&gateway, &deduct("surge", "0.01"));
    assert!(transactions(&gateway, "expired") >= 2.0);
    node.control("surge", json!({ "fee": 0 }));

    node.set("archived", true);
    node.set("rent", 90_000);
    assert_eq!(gateway.send(deduct("rent", "0.01")).status(), 502);
    assert_eq!(transactions(&gateway, "fee_too_high"), 1.0);
    assert_eq!(
        gateway.await_log("message", "a deduction costs more than `max_fee`")["needed"],
        138_000
    );
    node.set("rent", 9_000);
    node.insist(&gateway, &deduct("rent", "0.01"));
    assert_eq!((node.deducted(), gateway.balance().as_str()), (4 * ONE / 100, "0.96"));
}

#[test]
fn calls_are_settled_only_once_they_are_worth_a_fee() {
    let (node, origin) = (Node::start(), Origin::start());
    let settings = "max_unsettled = 5\nmin_settlement = 0.03\ninterval = '200ms'";
    let (gateway, key) = node.gateway(&format!("{settings}\n{}", api(&origin.url(), "")));
    for units in [1e5, 2e5] {
        assert_eq!(gateway.call("", &key).status(), 200);
        wait_until("a round to see it", || {
            gateway.metric("tollgate_vault_unsettled_units") == Some(units)
        });
    }
    assert_eq!(gateway.call("", &key).status(), 200);
    wait_until("the settlement", || node.deducted() > 0);
    assert_eq!(node.deductions()[0]["amount"], 3 * ONE / 100);
}

#[test]
fn two_hundred_vaults_settle_through_channels_and_a_backlog_hides_no_deposit() {
    const VAULTS: usize = 200;
    const CHANNELS: usize = 20;
    let (node, origin) = (Node::with_ledgers_every("0.5"), Origin::start());
    let channels = node.control("accounts", json!({ "count": CHANNELS - 1 }))["secrets"].take();
    let settings = format!("max_unsettled = 5\ninterval = '3s'\nchannel_keys = {channels}");
    let (gateway, _) = node.gateway(&format!("{settings}\n{}", api(&origin.url(), "")));
    let enrol = |number| {
        let (id, vault) =
            (format!("vault-{number}"), node.control("vault", json!({ "balance": ONE })));
        gateway.admin_ok("/admin/accounts", json!({ "id": id, "vault": vault["contract"] }));
        gateway.issue(json!({ "account": id, "apis": ["*"] }))
    };
    let keys: Vec<_> = (0..VAULTS).map(enrol).collect();

    node.control("surge", json!({ "fee": u32::MAX }));
    keys.iter().for_each(|key| gateway.buy(key, 1));
    wait_until("every channel to be in use", || node.state()["pending"] == CHANNELS);
    node.set_balance(2 * ONE);
    wait_until("the deposit to show", || gateway.balance() == "2.00");

    node.control("surge", json!({ "fee": 0 }));
    for done in (0..=VAULTS).step_by(50) {
        wait_until("more vaults to settle", || transactions(&gateway, "confirmed") >= done as f64);
    }
    let state = node.state();
    let vaults = state["vaults"].as_object().unwrap().values();
    assert_eq!(vaults.filter(|vault| vault["balance"] == 99 * ONE / 100).count(), VAULTS);
    assert_eq!(state["busiest_ledger"], CHANNELS);
    gateway.verify();
}

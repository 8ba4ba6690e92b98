//! Reloading, stopping and upgrading.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::support::*;

fn open_stream(gateway: &Gateway, key: &str) -> Client {
    let mut client = gateway.connect();
    client.begin(&get(&shop("/stream")).key(key)).unwrap();
    client.next_chunk().unwrap();
    client
}

fn finishes(mut stream: Client) -> bool {
    stream.next_chunk().is_ok() && matches!(stream.next_chunk(), Ok(None))
}

#[test]
fn a_reload_changes_prices_keeps_counters_and_survives_a_bad_file() {
    let origin = Origin::start();
    let (gateway, unlimited) = Gateway::selling(&api(&origin.url(), ""));
    let key = gateway.issue(json!({ "account": "acme", "apis": ["shop"], "limits": { "rpm": 2 } }));
    let stream = open_stream(&gateway, &key);

    gateway.reload(&api(&origin.url(), "").replace("0.01", "0.20"));
    origin.release();
    assert!(finishes(stream));
    assert_eq!([gateway.call("", &key).status(), gateway.call("", &key).status()], [200, 429]);
    assert_eq!(gateway.balance(), "0.79", "a call pays the price at which it began");
    wait_until("both charges to be counted", || {
        gateway.metric(r#"tollgate_charges_total{api="shop"}"#) == Some(2.0)
    });

    gateway.configure(&api(&origin.url(), "prize = 1"));
    signal(gateway.pid, Signal::HUP);
    assert!(
        gateway.await_log("level", "ERROR")["error"]
            .as_str()
            .unwrap()
            .contains("tollgate.toml:10: ")
    );
    assert!(
        gateway.admin(post("/admin/reload", "")).json()["message"]
            .as_str()
            .unwrap()
            .contains("unknown field `prize`")
    );
    assert_eq!(gateway.metric("tollgate_reload_failed"), Some(1.0));
    gateway.call("", &unlimited);
    assert_eq!(gateway.balance(), "0.59");
}

#[test]
fn sigterm_lets_open_calls_finish_and_leaves_no_journal() {
    let origin = Origin::start();
    let (mut gateway, key) =
        Gateway::selling(&format!("drain_timeout = '1h'\n{}", api(&origin.url(), "")));
    let (stream, mut idle) = (open_stream(&gateway, &key), gateway.connect());
    idle.send(&get(SHOP).key(&key)).unwrap();

    signal(gateway.pid, Signal::TERM);
    assert!(idle.is_closed());
    assert!(Client::connect(gateway.address).is_err());
    assert_eq!(gateway.admin_unsigned(get("/ready")).status(), 503);
    origin.release();
    assert!(finishes(stream));
    assert!(gateway.process.wait().success());

    assert_eq!(std::fs::read_dir(gateway.path("data/journal")).unwrap().count(), 0);
    assert!(gateway.run(&["ledger", "verify"]).success().contains("3 entries"));
}

#[test]
fn a_call_that_outlasts_the_drain_is_cut_and_free() {
    let origin = Origin::start();
    let (gateway, key) =
        Gateway::selling(&format!("drain_timeout = '100ms'\n{}", api(&origin.url(), "")));
    let stream = open_stream(&gateway, &key);
    let site = gateway.stop();
    assert!(!finishes(stream));
    assert_eq!(site.serve().balance(), "1.00");
}

#[test]
fn upgrades_under_load_fail_no_request_and_let_streams_finish() {
    let origin = Origin::start();
    let mut gateway = Gateway::start(&format!("access_log = 'off'\n{}", api(&origin.url(), "")));
    let key = gateway.customer("acme", "10000");
    let (stream, load) =
        (open_stream(&gateway, &key), Load::start(gateway.address, post(SHOP, "order").key(&key)));
    for _ in 0..3 {
        load.await_more(100);
        gateway.upgrade();
    }
    load.await_more(100);
    let outcome = load.stop();
    assert_eq!((outcome.broken, outcome.other_statuses), (0, vec![]));

    assert!(!gateway.process.has_ended(), "its stream is still open");
    origin.release();
    assert!(finishes(stream) && gateway.process.wait().success());
    wait_until("the old processes to end", || gateway.logged("message", "stopped").len() == 3);
    assert_eq!(gateway.admin_unsigned(get("/health")).json()["pid"], gateway.pid);
    assert_eq!(gateway.charges().len(), outcome.served.len() + 1);
    gateway.verify();
}

#[test]
fn old_and_new_process_together_cannot_overspend() {
    let origin = Origin::start();
    let (mut gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let streams: Vec<_> = (0..10).map(|_| open_stream(&gateway, &key)).collect();
    gateway.upgrade();

    let statuses = race(120, |_| gateway.call("", &key).status());
    assert_eq!((count(&statuses, 200), count(&statuses, 402)), (90, 30));
    origin.release();
    assert!(streams.into_iter().all(finishes) && gateway.process.wait().success());
    assert_eq!(gateway.balance(), "0.00");
    gateway.verify();
}

#[test]
fn a_successor_that_fails_leaves_the_old_process_serving() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let refusal =
        || gateway.admin(post("/admin/upgrade", "")).json()["message"].as_str().unwrap().to_owned();

    gateway.configure("nonsense");
    assert!(refusal().contains("tollgate.toml:6: "));
    std::fs::remove_file(gateway.path("tollgate")).unwrap();
    assert!(refusal().contains("cannot run"));
    gateway.write("tollgate", "#!/bin/sh\nexit 3\n");
    std::fs::set_permissions(gateway.path("tollgate"), PermissionsExt::from_mode(0o755)).unwrap();
    wait_until("the script to run", || refusal().contains("ended before it was ready"));

    assert_eq!(gateway.call("", &key).status(), 200);
    assert_eq!(gateway.admin_unsigned(get("/health")).json()["pid"], gateway.pid);
}

#[test]
fn systemd_hears_of_readiness_and_of_the_new_main_process() {
    let site = Site::new("");
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let heard = || {
        let mut message = [0; 100];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let process =
        Process::spawn(site.command(&["serve"]).env("NOTIFY_SOCKET", site.path("notify")));
    assert_eq!(heard(), "READY=1");
    let mut gateway = Gateway::attach(site, process);
    gateway.upgrade();
    assert_eq!(heard(), format!("MAINPID={}", gateway.pid));
    signal(gateway.pid, Signal::TERM);
    assert_eq!(heard(), "STOPPING=1");
}

#[test]
fn a_replaced_process_finishes_its_streams_although_systemd_signals_it_twice() {
    let origin = Origin::start();
    let site = Site::new(&format!("drain_timeout = '1h'\n{}", api(&origin.url(), "")));
    let _manager = UnixDatagram::bind(site.path("notify")).unwrap();
    let process =
        Process::spawn(site.command(&["serve"]).env("NOTIFY_SOCKET", site.path("notify")));
    let mut gateway = Gateway::attach(site, process);
    let stream = open_stream(&gateway, &gateway.customer("acme", "1.00"));
    gateway.upgrade();

    for answer in ["open calls have until drain_timeout", "one more signal cuts the open calls"] {
        signal(gateway.process.id(), Signal::TERM);
        gateway.await_log("message", answer);
    }
    origin.release();
    assert!(finishes(stream) && gateway.process.wait().success());
    assert_eq!(gateway.balance(), "0.99");
}

#[test]
fn a_successor_is_not_the_child_of_the_process_that_it_replaces() {
    let origin = Origin::start();
    let (mut gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let stream = open_stream(&gateway, &key);
    gateway.upgrade();

    // Otherwise systemd would not see it crash for as long as the stream stays open.
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.pid)).unwrap();
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:")).unwrap();
    assert_ne!(parent.trim().parse::<u32>().unwrap(), gateway.process.id());
    origin.release();
    assert!(finishes(stream) && gateway.process.wait().success());
}

#[test]
fn a_drain_waits_for_a_request_half_sent_and_a_response_half_read() {
    let origin = Origin::with(|exchange| exchange.respond(200, "", vec![b'x'; 600_000]));
    let (mut gateway, key) = Gateway::selling(&api(&origin.url(), ""));
    let request = get(SHOP).key(&key).header("X-Request-Id", "unread").bytes();
    let (mut sending, mut reading, mut idle) =
        (gateway.connect(), gateway.connect(), gateway.connect());
    sending.write(&request[..20]).unwrap();
    reading.write(&request).unwrap();
    idle.send(&get("/")).unwrap();
    idle.write("\r\n").unwrap();
    origin.await_hits(1);

    signal(gateway.pid, Signal::TERM);
    assert!(idle.is_closed());
    sending.write(&request[20..]).unwrap();
    assert_eq!(sending.receive().unwrap().status(), 200);
    // Input on a closed socket would reset it, as an HTTP/2 client's window updates do.
    reading.write("\r\n").unwrap();
    assert_eq!(reading.receive().unwrap().body.len(), 600_000);
    assert!(gateway.process.wait().success());
}

#[test]
fn a_change_made_during_an_upgrade_counts_at_once_in_both_processes() {
    let origin = Origin::start();
    let (gateway, _) = Gateway::selling(&api(&origin.url(), ""));
    gateway.credit("acme", "1000");
    let mut to_the_old = gateway.connect();
    let change_and_call = |kept: &mut Option<&mut Client>| {
        let key = gateway.key_with(json!({}));
        assert_eq!(gateway.call("", &key).status(), 200);
        // The old process answers once more on a connection that it has, and then closes it.
        match kept.as_mut().map(|client| client.send(&get(SHOP).key(&key))) {
            Some(Ok(response)) => assert_eq!(response.status(), 200),
            _ => *kept = None,
        }
    };
    let mut kept = Some(&mut to_the_old);
    change_and_call(&mut kept);
    signal(gateway.pid, Signal::USR2);
    while kept.is_some() || gateway.logged("message", "draining").is_empty() {
        change_and_call(&mut kept);
    }
}

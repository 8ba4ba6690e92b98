//! The binary under test, in a folder of its own.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use tempfile::TempDir;

use super::*;

pub const TOKEN: &str = "admin-token-for-tests";
/// The API that [`api`] configures.
pub const SHOP: &str = "/v1/call/shop";

/// An `[[apis]]` table for the slug `shop`, at 0.01 a call.
pub fn api(upstream: &str, more: &str) -> String {
    format!("[[apis]]\nslug = 'shop'\nupstream = '{upstream}'\nprice = '0.01'\n{more}\n")
}

pub fn shop(path: &str) -> String {
    format!("{SHOP}{path}")
}

/// A configuration file, and the store beside it.
pub struct Site {
    folder: TempDir,
    postgres: Option<Postgres>,
}

impl Site {
    /// With `TOLLGATE_TEST_STORE=postgres`, the store is a PostgreSQL server of the site's own.
    pub fn new(config: &str) -> Self {
        let wanted = std::env::var("TOLLGATE_TEST_STORE").is_ok_and(|store| store == "postgres");
        Self::create(config, (wanted && !config.contains("store.postgres")).then(Postgres::new))
    }

    /// Whatever `TOLLGATE_TEST_STORE` says.
    pub fn on_sqlite(config: &str) -> Self {
        Self::create(config, None)
    }

    fn create(config: &str, postgres: Option<Postgres>) -> Self {
        let site = Self { folder: tempfile::tempdir().unwrap(), postgres };
        site.install(BINARY);
        site.configure(config);
        site
    }

    /// Makes `binary` the one that commands and upgrades run.
    pub fn install(&self, binary: impl AsRef<std::path::Path>) {
        let _ = std::fs::remove_file(self.path("tollgate"));
        std::os::unix::fs::symlink(binary, self.path("tollgate")).unwrap();
    }

    /// Dotted keys, so that `config` can add to `store` and the top level alike.
    pub fn configure(&self, config: &str) {
        let admin = format!("admin.listen = '127.0.0.1:0'\nadmin.token = '{TOKEN}'");
        let mut required =
            format!("listen = '127.0.0.1:0'\nthreads = 2\n{admin}\nstore.dir = 'data'");
        if let Some(postgres) =
            self.postgres.as_ref().filter(|_| !config.contains("store.postgres"))
        {
            required += &format!("\nstore.postgres = '{}'", postgres.url());
        }
        self.write("tollgate.toml", format!("{required}\n{config}"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn journal_folder(&self) -> PathBuf {
        self.path(if self.postgres.is_some() { "data/cluster/journal" } else { "data/journal" })
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// Writes `cert.pem` and `key.pem` for 127.0.0.1.
    pub fn install_certificate(&self, authority: &Identity) {
        let identity = authority.issue("127.0.0.1");
        self.write("cert.pem", identity.certificate_pem());
        self.write("key.pem", identity.key_pem());
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.path("tollgate"));
        command
            .args(arguments)
            .arg("--config")
            .arg(self.path("tollgate.toml"))
            .env("TOLLGATE_TEST_HOOKS", "1");
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        run(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn verify(&self) {
        self.run(&["ledger", "verify"]).success();
    }

    pub fn serve(self) -> Gateway {
        let process = Process::spawn(&mut self.command(&["serve"]));
        Gateway::attach(self, process)
    }
}

pub struct Gateway {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    /// Of the process that serves now, which after an upgrade is not `process`.
    pub pid: u32,
    pub process: Process,
    site: Option<Site>,
}

impl std::ops::Deref for Gateway {
    type Target = Site;

    fn deref(&self) -> &Site {
        self.site.as_ref().unwrap()
    }
}

impl Gateway {
    pub fn start(config: &str) -> Self {
        Site::new(config).serve()
    }

    /// With the account `acme`, which has 1.00, and its key.
    pub fn selling(config: &str) -> (Self, String) {
        Self::start(config).with_acme()
    }

    /// For a test of the embedded store's own files.
    pub fn selling_on_sqlite(config: &str) -> (Self, String) {
        Site::on_sqlite(config).serve().with_acme()
    }

    fn with_acme(self) -> (Self, String) {
        let key = self.customer("acme", "1.00");
        (self, key)
    }

    pub fn attach(site: Site, process: Process) -> Self {
        Self::try_attach(site, process)
            .unwrap_or_else(|ended| panic!("the gateway ended at start-up: {:?}", ended.1.lines()))
    }

    /// Gives both back if the process ends before it serves.
    pub fn try_attach(site: Site, mut process: Process) -> Result<Self, Box<(Site, Process)>> {
        let line = wait_for("the gateway to serve", || {
            let serving = process.lines().into_iter().find(|line| line.contains("\"serving\""));
            (serving.is_some() || process.has_ended()).then_some(serving)
        });
        let Some(line) = line else { return Err((site, process).into()) };
        let line: Value = serde_json::from_str(&line).unwrap();
        let address = |name: &str| line[name].as_str().unwrap().parse().unwrap();
        Ok(Self {
            address: address("listen"),
            admin_address: address("admin"),
            pid: process.id(),
            process,
            site: Some(site),
        })
    }

    /// Runs a command that goes through the admin API.
    pub fn cli(&self, arguments: &[&str]) -> Ran {
        run(self.command(arguments).arg("--url").arg(format!("http://{}", self.admin_address)))
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address).unwrap()
    }

    #[track_caller]
    pub fn send(&self, request: Request) -> Message {
        self.connect().send(&request).unwrap()
    }

    /// A GET of a path under the `shop` API.
    #[track_caller]
    pub fn call(&self, path: &str, key: &str) -> Message {
        self.send(get(&shop(path)).key(key))
    }

    pub fn admin_unsigned(&self, request: Request) -> Message {
        Client::connect(self.admin_address).unwrap().send(&request).unwrap()
    }

    pub fn admin(&self, request: Request) -> Message {
        self.admin_unsigned(request.bearer(TOKEN))
    }

    #[track_caller]
    pub fn admin_ok(&self, path: &str, body: Value) -> Value {
        let response = self.admin(post(path, body.to_string()));
        assert!(response.status() < 300, "{path}: {}", response.text());
        response.json()
    }

    /// Opens an account and returns a key for every API.
    pub fn customer(&self, account: &str, balance: &str) -> String {
        self.admin_ok("/admin/accounts", json!({ "id": account }));
        if balance != "0" {
            self.credit(account, balance);
        }
        self.issue(json!({ "account": account, "apis": ["*"] }))
    }

    pub fn credit(&self, account: &str, amount: &str) {
        self.admin_ok(&format!("/admin/accounts/{account}/credits"), json!({ "amount": amount }));
    }

    #[track_caller]
    pub fn issue(&self, request: Value) -> String {
        self.admin_ok("/admin/keys", request)["key"].as_str().unwrap().to_owned()
    }

    /// A key of `acme`'s for every API, with these terms besides.
    #[track_caller]
    pub fn key_with(&self, mut terms: Value) -> String {
        (terms["account"], terms["apis"]) = (json!("acme"), json!(["*"]));
        self.issue(terms)
    }

    #[track_caller]
    pub fn patch(&self, path: &str, patch: Value) -> Value {
        let response = self.admin(request("PATCH", path).body(patch.to_string()));
        assert_eq!(response.status(), 200, "{}", response.text());
        response.json()
    }

    /// Waits as a 429 says to.
    #[track_caller]
    pub fn obey(&self, refusal: &Message) {
        self.advance_clock(Duration::from_secs(
            refusal.header("retry-after").unwrap().parse().unwrap(),
        ));
    }

    pub fn account(&self, account: &str) -> Value {
        self.admin(get(&format!("/admin/accounts/{account}"))).json()
    }

    /// `acme`'s balance, once no call is in flight.
    #[track_caller]
    pub fn balance(&self) -> String {
        wait_until("reservations to end", || self.account("acme")["reserved"] == "0.00");
        self.account("acme")["balance"].as_str().unwrap().to_owned()
    }

    /// `acme`'s balance and what it owes, as they are now.
    pub fn standing(&self) -> [String; 2] {
        let account = self.account("acme");
        ["balance", "owed"].map(|name| account[name].as_str().unwrap().to_owned())
    }

    /// Every item of a paged list.
    pub fn list(&self, path: &str, name: &str) -> Vec<Value> {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        loop {
            let mut page = self.admin(get(&format!("{path}{cursor}"))).json();
            items.append(page[name].as_array_mut().unwrap());
            match page["next"].as_str() {
                Some(next) => cursor = format!("&cursor={next}"),
                None => return items,
            }
        }
    }

    /// `acme`'s entries, newest first.
    pub fn entries(&self) -> Vec<Value> {
        self.list("/admin/accounts/acme/ledger?limit=1000", "entries")
    }

    pub fn charges(&self) -> Vec<Value> {
        let mut entries = self.entries();
        entries.retain(|entry| entry["kind"] == "charge");
        entries
    }

    /// Changes `acme`'s terms.
    #[track_caller]
    pub fn set(&self, terms: Value) -> Value {
        self.patch("/admin/accounts/acme", terms)
    }

    /// What a request that passes is charged, as the access log has it.
    #[track_caller]
    pub fn price_of(&self, request: Request) -> String {
        let response = self.send(request);
        assert_eq!(response.verdict(), (200, ""));
        self.log_of(&response)["charge"].as_str().unwrap_or("0.00").to_owned()
    }

    /// Charges `acme` for units of an API through the admin API.
    #[track_caller]
    pub fn use_units(&self, api: &str, units: u64) -> Value {
        self.admin_ok("/admin/accounts/acme/usage", json!({ "api": api, "units": units }))
    }

    pub fn advance_clock(&self, by: Duration) {
        self.moved_clock(by);
    }

    /// So that no calendar window ends in the middle of a test.
    pub fn start_of_next_month(&self) {
        let now = jiff::tz::Offset::UTC.to_datetime(self.moved_clock(Duration::ZERO));
        let next = now.date().last_of_month().tomorrow().unwrap().at(0, 0, 0, 0);
        self.advance_clock(next.duration_since(now).unsigned_abs());
    }

    pub fn moved_clock(&self, by: Duration) -> jiff::Timestamp {
        let request = post("/test/clock", by.as_millis().to_string())
            .header("Content-Type", "application/json");
        self.admin(request).text().parse().unwrap()
    }

    /// The JSON lines, of either log, that have `field` equal to `value`.
    pub fn logged(&self, field: &str, value: &str) -> Vec<Value> {
        let lines = self
            .process
            .lines()
            .into_iter()
            .filter_map(|line| serde_json::from_str::<Value>(&line).ok());
        lines.filter(|line| line[field] == value).collect()
    }

    #[track_caller]
    pub fn await_log(&self, field: &str, value: &str) -> Value {
        wait_for(&format!("a log line with {field} = {value}"), || self.logged(field, value).pop())
    }

    #[track_caller]
    pub fn log_of(&self, response: &Message) -> Value {
        self.await_log("request_id", response.header("x-request-id").unwrap())
    }

    pub fn metric(&self, series: &str) -> Option<f64> {
        let text = self.admin_unsigned(get("/metrics")).text();
        text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
    }

    #[track_caller]
    pub fn reload(&self, config: &str) {
        let before = self.logged("message", "reloaded").len();
        self.configure(config);
        signal(self.pid, Signal::HUP);
        wait_until("the reload", || self.logged("message", "reloaded").len() > before);
    }

    /// Returns once the old process has stopped accepting.
    #[track_caller]
    pub fn upgrade(&mut self) {
        let before = self.logged("message", "draining").len();
        signal(self.pid, Signal::USR2);
        wait_until("the upgrade", || self.logged("message", "draining").len() > before);
        self.pid = self.await_log("message", "serving")["pid"].as_u64().unwrap() as u32;
    }

    #[track_caller]
    pub fn stop(mut self) -> Site {
        signal(self.pid, Signal::TERM);
        assert!(self.process.wait().success());
        self.site.take().unwrap()
    }

    pub fn kill(self) -> Site {
        self.end_with(Signal::KILL)
    }

    /// It may have ended already, and may end in any way.
    pub fn end_with(mut self, ending: Signal) -> Site {
        if !self.process.has_ended() {
            signal(self.pid, ending);
        }
        self.process.wait();
        self.site.take().unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let successors =
            self.logged("message", "serving").into_iter().skip(1).map(|line| line["pid"].clone());
        let stopped: Vec<_> =
            self.logged("message", "stopped").into_iter().map(|line| line["pid"].clone()).collect();
        for successor in successors.filter(|it| !stopped.contains(it)) {
            let _ = rustix::process::kill_process(
                pid(successor.as_u64().unwrap() as u32),
                Signal::KILL,
            );
        }
    }
}

//! A Redis server that lives for one test.

use std::process::Command;

use tempfile::TempDir;

use super::{Identity, Process, ReservedPort, wait_until};

pub struct Redis {
    server: Option<Process>,
    port: ReservedPort,
    tls: bool,
    folder: TempDir,
}

impl Redis {
    pub const PASSWORD: &str = "redis-password-for-tests";

    /// A running server.
    pub fn new() -> Self {
        Self::create(None)
    }

    /// Likewise, and it accepts only TLS.
    pub fn with_tls(identity: &Identity) -> Self {
        Self::create(Some(identity))
    }

    fn create(tls: Option<&Identity>) -> Self {
        let (port, folder) = (ReservedPort::new(), tempfile::tempdir().unwrap());
        if let Some(identity) = tls {
            std::fs::write(folder.path().join("cert.pem"), identity.certificate_pem()).unwrap();
            std::fs::write(folder.path().join("key.pem"), identity.key_pem()).unwrap();
        }
        let mut redis = Self { server: None, port, tls: tls.is_some(), folder };
        redis.start();
        redis
    }

    pub fn url(&self) -> String {
        let scheme = if self.tls { "rediss" } else { "redis" };
        format!("{scheme}://:{}@127.0.0.1:{}", Self::PASSWORD, self.port.number)
    }

    /// Starts it again after [`Self::stop`], on the same port and with nothing in it.
    pub fn start(&mut self) {
        self.start_with(&[]);
    }

    /// Likewise, as a Redis Cluster of one node that has no slots yet.
    pub fn start_in_cluster_mode(&mut self) {
        // The bus's default port is 10,000 higher, which may be taken or out of range.
        let bus = ReservedPort::new();
        self.start_with(&["--cluster-enabled", "yes", "--cluster-port", &bus.number.to_string()]);
    }

    fn start_with(&mut self, options: &[&str]) {
        assert!(self.server.is_none(), "Redis is running");
        let (mut command, port) = (Command::new("redis-server"), self.port.number.to_string());
        command.current_dir(self.folder.path());
        command.args(["--bind", "127.0.0.1", "--save", "", "--requirepass", Self::PASSWORD]);
        if self.tls {
            command.args(["--port", "0", "--tls-port", port.as_str(), "--tls-auth-clients", "no"]);
            command.args(["--tls-cert-file", "cert.pem", "--tls-key-file", "key.pem"]);
        } else {
            command.args(["--port", port.as_str()]);
        }
        let mut server = Process::spawn(command.args(options));
        wait_until("Redis to start", || {
            assert!(!server.has_ended(), "Redis ended at start-up");
            server.lines().iter().any(|line| line.contains("Ready to accept connections"))
        });
        self.server = Some(server);
    }

    /// Runs a command, such as `CONFIG SET hz 20`.
    pub fn run(&self, command: &str) {
        let mut words = command.split(' ');
        let mut server = ::redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        ::redis::cmd(words.next().unwrap())
            .arg(words.collect::<Vec<_>>())
            .exec(&mut server)
            .unwrap();
    }

    /// Kills it.
    pub fn stop(&mut self) {
        self.server = None;
    }
}

//! A PostgreSQL server that lives for one test. Unit tests include this file too, so it uses
//! nothing else of the support module.

use std::fs::{self, File, Permissions};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

const START_PATIENCE: Duration = Duration::from_secs(60);
const SETTINGS: &str = "
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
fsync = off
full_page_writes = off
shared_buffers = 16MB
dynamic_shared_memory_type = mmap
autovacuum = off
jit = off
";

pub struct Postgres {
    server: Option<Child>,
    port: ReservedPort,
    tls: bool,
    /// The user and group to run as, because PostgreSQL refuses to run as root.
    owner: Option<(u32, u32)>,
    folder: TempDir,
}

impl Postgres {
    pub const PASSWORD: &str = "postgres-password-for-tests";

    /// A running server with an empty database.
    pub fn new() -> Self {
        Self::create(None)
    }

    /// Likewise, and it accepts only TLS.
    pub fn with_tls(certificate_pem: &[u8], key_pem: &[u8]) -> Self {
        Self::create(Some((certificate_pem, key_pem)))
    }

    fn create(tls: Option<(&[u8], &[u8])>) -> Self {
        let mut postgres = Self {
            server: None,
            port: ReservedPort::new(),
            tls: tls.is_some(),
            owner: geteuid().is_root().then(unprivileged_user),
            folder: tempfile::tempdir().unwrap(),
        };
        postgres.hand_over("");
        postgres.write("password", Self::PASSWORD);
        succeed(postgres.command("initdb").args([
            "--pgdata=data",
            "--username=tollgate",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
            "--no-sync",
        ]));
        let (ssl, transport) = if postgres.tls { ("on", "hostssl") } else { ("off", "host") };
        let port = postgres.port.number;
        postgres.write("data/postgresql.conf", format!("{SETTINGS}port = {port}\nssl = {ssl}\n"));
        postgres
            .write("data/pg_hba.conf", format!("{transport} all all 127.0.0.1/32 scram-sha-256\n"));
        if let Some((certificate, key)) = tls {
            postgres.write("data/server.crt", certificate);
            postgres.write("data/server.key", key);
        }
        postgres.start();
        postgres
    }

    pub fn url(&self) -> String {
        let query = if self.tls { "?sslmode=require" } else { "" };
        let (password, port) = (Self::PASSWORD, self.port.number);
        format!("postgres://tollgate:{password}@127.0.0.1:{port}/postgres{query}")
    }

    /// Restarts it, to admit only clients with a certificate from this authority.
    pub fn require_client_certificates(&mut self, authority_pem: &[u8]) {
        self.stop();
        self.write("data/clients.crt", authority_pem);
        self.write("data/postgresql.auto.conf", "ssl_ca_file = 'clients.crt'\n");
        self.write(
            "data/pg_hba.conf",
            "hostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-ca\n",
        );
        self.start();
    }

    /// A command that runs PgBouncer before it on `port`, giving each transaction another connection.
    pub fn pgbouncer(&self, port: u16) -> Command {
        let (server, password) = (self.port.number, Self::PASSWORD);
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={server} user=tollgate password={password}
[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any
pool_mode = transaction\nserver_round_robin = 1\ndefault_pool_size = 4\n"
        );
        self.write("pgbouncer.ini", settings);
        let debian = PathBuf::from("/usr/sbin/pgbouncer");
        let mut command = self.as_owner(if debian.exists() { debian } else { "pgbouncer".into() });
        command.arg("pgbouncer.ini");
        command
    }

    /// Starts it again after [`Self::stop`], on the same port and data.
    pub fn start(&mut self) {
        assert!(self.server.is_none(), "PostgreSQL is running");
        let (log_path, pid_path) = (self.path("log"), self.path("data/postmaster.pid"));
        let log = File::create(&log_path).unwrap();
        let mut command = self.command("postgres");
        command.args(["-D", "data"]).stdout(Stdio::null()).stderr(log);
        let (server, started) = (self.server.insert(command.spawn().unwrap()), Instant::now());
        let is_ready = |status: String| status.lines().any(|line| line.trim() == "ready");
        while !fs::read_to_string(&pid_path).is_ok_and(is_ready) {
            assert!(
                server.try_wait().unwrap().is_none() && started.elapsed() < START_PATIENCE,
                "PostgreSQL did not start:\n{}",
                fs::read_to_string(&log_path).unwrap()
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// An immediate shutdown: connections are cut, and the next start recovers as from a crash.
    pub fn stop(&mut self) {
        let Some(mut server) = self.server.take() else { return };
        if let Ok(None) = server.try_wait() {
            let _ = kill_process(Pid::from_child(&server), Signal::QUIT);
            let _ = server.wait();
        }
    }

    /// Cuts every client's connection, and stays up.
    pub fn disconnect_clients(&self) {
        let statement = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
        succeed(self.command("psql").args(["-X", "-c", statement]).arg(self.url()));
    }

    /// Runs statements, and returns the values that they give.
    pub fn execute(&self, sql: &str) -> String {
        let options = ["-XAtq", "-v", "ON_ERROR_STOP=1", "-c", sql];
        succeed(self.command("psql").args(options).arg(self.url())).trim().to_owned()
    }

    /// Restarts it, and keeps a copy of its files as a standby that hears nothing more would have them.
    pub fn detach_standby(&mut self) {
        self.stop();
        succeed(self.as_owner("cp".into()).args(["-a", "data", "standby"]));
        self.start();
    }

    /// Restarts it from the files of [`Self::detach_standby`].
    pub fn fail_over(&mut self) {
        self.stop();
        fs::remove_dir_all(self.path("data")).unwrap();
        fs::rename(self.path("standby"), self.path("data")).unwrap();
        self.start();
    }

    /// The database as SQL, without the comments and `psql` commands that differ by version.
    pub fn dump(&self) -> String {
        let dump =
            succeed(self.command("pg_dump").args(["--no-owner", "--inserts"]).arg(self.url()));
        let is_kept = |line: &&str| !line.trim().is_empty() && !line.starts_with(['-', '\\']);
        dump.split_inclusive('\n').filter(is_kept).collect()
    }

    pub fn restore(&self, dump: &str) {
        self.write("dump.sql", dump);
        let options = ["-X", "-v", "ON_ERROR_STOP=1", "-f", "dump.sql"];
        succeed(self.command("psql").args(options).arg(self.url()));
    }

    /// Restarts it, to listen on a socket too, and returns the socket's folder.
    pub fn open_socket(&mut self) -> String {
        let folder = self.folder.path().display().to_string();
        self.stop();
        self.write("data/postgresql.auto.conf", format!("unix_socket_directories = '{folder}'\n"));
        let rules = fs::read_to_string(self.path("data/pg_hba.conf")).unwrap();
        self.write("data/pg_hba.conf", rules + "local all all scram-sha-256\n");
        self.start();
        folder
    }

    /// What `psql` prints for `sql`, when it connects by the string `connection`.
    pub fn psql(&self, connection: &str, sql: &str) -> String {
        succeed(self.command("psql").args(["-XAtw", "-c", sql, "-d", connection])).trim().into()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
        fs::set_permissions(self.path(name), Permissions::from_mode(0o600)).unwrap();
        self.hand_over(name);
    }

    fn hand_over(&self, name: &str) {
        if let Some((user, group)) = self.owner {
            chown(self.path(name), Some(user), Some(group)).unwrap();
        }
    }

    fn command(&self, program: &str) -> Command {
        self.as_owner(programs().join(program))
    }

    fn as_owner(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        // With no `PG*` variable, nothing can steer it to another server.
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.env("LC_ALL", "C").current_dir(self.folder.path()).stdin(Stdio::null());
        if let Some((user, group)) = self.owner {
            command.uid(user).gid(group);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A loopback port that only a server with `SO_REUSEADDR` that asks for it by number can take, so
/// that no other test gets it while that server is stopped.
pub struct ReservedPort {
    pub number: u16,
    _socket: OwnedFd,
}

impl ReservedPort {
    pub fn new() -> Self {
        let (family, kind) = (AddressFamily::INET, SocketType::STREAM);
        let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None).unwrap();
        rustix::net::bind(&socket, &SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        rustix::net::sockopt::set_socket_reuseaddr(&socket, true).unwrap();
        let address: SocketAddr = rustix::net::getsockname(&socket).unwrap().try_into().unwrap();
        Self { number: address.port(), _socket: socket }
    }
}

/// The folder of Debian's newest version, or else an empty path, which leaves it to `PATH`.
fn programs() -> PathBuf {
    let folder = |version: u32| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin"));
    let entries = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let versions = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
    let servers = versions.filter(|&version| folder(version).join("initdb").exists());
    servers.max().map(folder).unwrap_or_default()
}

fn unprivileged_user() -> (u32, u32) {
    let users = fs::read_to_string("/etc/passwd").unwrap();
    let find = |prefix: &str| users.lines().find(|line| line.starts_with(prefix));
    let user = find("postgres:").or_else(|| find("nobody:")).expect("no user to run PostgreSQL as");
    let fields: Vec<_> = user.split(':').collect();
    (fields[2].parse().unwrap(), fields[3].parse().unwrap())
}

fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; `make test` installs it"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

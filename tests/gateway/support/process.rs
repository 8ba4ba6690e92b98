//! A child process whose output is collected, and which does not outlive its test.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::{Client, Message, Request, Value, wait_for, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_tollgate");

pub struct Process {
    child: Child,
    output: Arc<Mutex<Vec<String>>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let output = Arc::<Mutex<Vec<String>>>::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for pipe in pipes {
            let output = output.clone();
            std::thread::spawn(move || {
                BufReader::new(pipe)
                    .lines()
                    .map_while(Result::ok)
                    .for_each(|line| output.lock().unwrap().push(line));
            });
        }
        Self { child, output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Lines of stdout and stderr so far.
    pub fn lines(&self) -> Vec<String> {
        self.output.lock().unwrap().clone()
    }

    /// Every line, once it has closed both.
    pub fn all_lines(&self) -> Vec<String> {
        wait_until("the output to end", || Arc::strong_count(&self.output) == 1);
        self.lines()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            let lines = self.lines();
            eprintln!(
                "the process's last output:\n{}",
                lines[lines.len().saturating_sub(20)..].join("\n")
            );
        }
    }
}

pub fn pid(id: u32) -> Pid {
    Pid::from_raw(id as i32).unwrap()
}

pub fn signal(id: u32, signal: Signal) {
    kill_process(pid(id), signal).unwrap();
}

/// How a command ended, with its stdout and stderr together.
pub struct Ran {
    pub ok: bool,
    pub output: String,
}

impl Ran {
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.ok, "the command failed:\n{}", self.output);
        self.output
    }

    #[track_caller]
    pub fn failure(self) -> String {
        assert!(!self.ok, "the command succeeded:\n{}", self.output);
        self.output
    }
}

/// A script under `tests`, on the interpreter that `make test` sets up.
pub fn python(script: &str) -> Command {
    let project = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut command = Command::new(project.join("target/venv/bin/python"));
    // With no environment, no client can be steered to another host or a proxy.
    command.arg("-B").arg(project.join("tests").join(script)).env_clear();
    command
}

pub fn run(command: &mut Command) -> Ran {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; `make test` installs it"));
    Ran {
        ok: output.status.success(),
        output: String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    }
}

/// A test server in a process of its own, which prints `{"url": ...}` once it listens.
pub struct Peer {
    pub url: String,
    _process: Process,
}

impl Peer {
    pub fn start(command: &mut Command) -> Self {
        let process = Process::spawn(command);
        let hello = |line: &String| serde_json::from_str::<Value>(line).ok();
        let hello = wait_for("the server to listen", || process.lines().iter().find_map(hello));
        Self { url: hello["url"].as_str().unwrap().to_owned(), _process: process }
    }

    pub fn send(&self, request: Request) -> Message {
        let address = self.url.trim_start_matches("http://").parse().unwrap();
        Client::connect(address).unwrap().send(&request).unwrap()
    }
}

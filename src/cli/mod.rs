//! The command line.

mod accounts;
mod client;
mod demo;
mod keys;
mod offline;
mod price;
mod remote;
mod table;
mod terms;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory, Parser, Subcommand};
pub use client::AdminClient;
use client::Remote;

use crate::server::{self, Server};
use crate::{errors, observe};

/// A gateway for people who sell API calls: it checks the key, rate and prepaid balance, passes the
/// call through untouched, and charges for it.
#[derive(Parser)]
#[command(name = "tollgate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct ConfigPath {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", env = "TOLLGATE_CONFIG", default_value = client::SYSTEM_CONFIG)]
    config: PathBuf,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway in the foreground. SIGHUP reloads, SIGUSR2 upgrades, SIGTERM drains and exits
    Serve(ConfigPath),
    /// Check a configuration file without starting anything
    Check(ConfigPath),
    /// Explain what a request would cost, at the list prices or on a plan
    Price(Box<price::Options>),
    /// Run a gateway with a sample upstream, account and key
    Demo(demo::Options),
    /// Create, credit, correct and inspect accounts
    Account {
        #[command(subcommand)]
        command: accounts::Command,
        #[command(flatten)]
        remote: Remote,
    },
    /// Issue, import, rotate and revoke keys
    Key {
        #[command(subcommand)]
        command: keys::Command,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show billable calls and money by day, account and API
    Usage {
        #[command(flatten)]
        filter: remote::UsageFilter,
        #[command(flatten)]
        remote: Remote,
    },
    /// Make the running gateway read its configuration again, and say whether that worked
    Reload(Remote),
    /// Make the running gateway hand over to the binary now at its path
    Upgrade(Remote),
    /// Verify, back up or restore the store
    #[command(subcommand)]
    Ledger(offline::LedgerCommand),
    /// Explain an error, or print the whole catalogue as Markdown
    Errors {
        /// A reason, or a code in any dialect
        code: Option<String>,
    },
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}

pub fn run() -> ExitCode {
    let outcome =
        if server::is_launcher() { server::launch() } else { execute(Cli::parse().command) };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "tollgate: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Serve(file) => {
            observe::start_logging();
            server::block_on(async { Server::start(&file.config)?.run().await })
        }
        Command::Check(file) => offline::check(&file.config),
        Command::Price(options) => price::run(&options),
        Command::Demo(options) => server::block_on(demo::run(options)),
        Command::Account { command, remote } => accounts::run(command, &remote),
        Command::Key { command, remote } => keys::run(command, &remote),
        Command::Usage { filter, remote } => remote::usage(filter, &remote),
        Command::Reload(remote) => remote::order("/admin/reload", &remote),
        Command::Upgrade(remote) => remote::order("/admin/upgrade", &remote),
        Command::Ledger(command) => offline::ledger(command),
        Command::Errors { code: None } => print(errors::manual::markdown().trim_end()),
        Command::Errors { code: Some(code) } => print(
            errors::manual::look_up(&code)
                .with_context(|| format!("no reason or code is called `{code}`"))?
                .trim_end(),
        ),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tollgate", &mut script);
            print(String::from_utf8_lossy(&script))
        }
        Command::Man { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder)?),
    }
}

/// Like `println!`, except that a reader who has had enough, such as `head`, is no error.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

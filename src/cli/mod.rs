//! The commands, one file each.

mod check;
mod probe;
mod recipes;
mod schema;
mod serve;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::routes::{Loader, Purpose, Table};
use crate::telemetry::log;

/// An authenticating proxy: send it plain HTTP, and it adds the credential that each upstream wants.
#[derive(Parser)]
#[command(name = "credlane", version)]
struct Cli {
    /// The config file
    #[arg(short, long, global = true, env = "CREDLANE_CONFIG", default_value = "credlane.toml", value_name = "FILE")]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy; it reloads when the config or a file that it names changes, and on SIGHUP
    Serve,
    /// Validate the config, with the code that `serve` uses
    Check {
        /// Also log in, and send each recipe's probe
        #[arg(long)]
        live: bool,
    },
    /// List the built-in recipes, or print one
    Recipes { name: Option<String> },
    /// Exit 0 if a URL answers with 2xx: a health check for images with no shell
    Probe { url: String },
    /// Print the config's JSON Schema
    Schema,
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

/// What a command prints before exiting with 1.
struct Failure(String);

/// The `credlane` program.
pub fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    log::start();
    let result = match command {
        Command::Serve => serve::serve(&config),
        Command::Check { live } => check::check(&config, live),
        Command::Recipes { name } => recipes::recipes(name.as_deref()),
        Command::Probe { url } => probe::probe(&url).map_err(Failure::from),
        Command::Schema => schema::schema(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "credlane", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
    };
    log::flush();
    result.map_or_else(
        |Failure(message)| {
            // With standard error gone, the exit code is all that is left to say.
            let _ = writeln!(std::io::stderr(), "{message}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn load(config: &std::path::Path, purpose: Purpose) -> Result<Table, Failure> {
    Loader::new(config.to_owned(), purpose).load(None).map_err(|invalid| Failure(invalid.to_string()))
}

/// A reader that stops early, as `head` does, is no failure.
fn print(text: &str) -> Result<(), Failure> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}").into())
        }
        _ => Ok(()),
    }
}

fn runtime() -> Result<tokio::runtime::Runtime, Failure> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| format!("cannot start: {error}").into())
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self(format!("error: {cause}"))
    }
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        Self(error.to_string())
    }
}

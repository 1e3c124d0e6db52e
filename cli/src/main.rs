//! The one binary: a client of the API, and each daemon. It takes no decision about data.

mod arguments;
mod client;
mod commands;
mod daemon;
mod demo;
mod exit;
mod get;
mod output;
mod progress;
mod put;
mod up;
mod workers;

use std::process::ExitCode;

use clap::Parser;

use crate::arguments::{Arguments, Command};
use crate::client::Client;
use crate::output::Output;

fn main() -> ExitCode {
    exit::code(run(Arguments::parse()))
}

fn run(Arguments { config, json, yes: _, command }: Arguments) -> anyhow::Result<()> {
    let output = Output { json };
    match command {
        Command::Demo { folder } => demo::run(folder, output),
        Command::Up(arguments) => up::run(arguments, output),
        Command::Daemon(role) => daemon::run(role, config),
        Command::Client(command) => commands::run(command, &Client::find(config)?, output),
    }
}

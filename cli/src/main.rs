//! The one binary: a client of the API, and each daemon. It takes no decision about data.

mod arguments;
mod catalogue;
mod client;
mod commands;
mod daemon;
mod demo;
mod devices;
mod doctor;
mod exit;
mod get;
mod init;
mod join;
mod lists;
mod manual;
mod output;
mod progress;
mod put;
mod report;
mod secret_file;
mod settings;
mod snapshots;
mod up;
mod workers;

use std::process::ExitCode;

use clap::Parser;

use crate::arguments::{Arguments, Command};
use crate::client::Client;
use crate::daemon::Role;
use crate::output::Output;

fn main() -> ExitCode {
    exit::code(run(Arguments::parse()))
}

fn run(Arguments { config, json, yes, command }: Arguments) -> anyhow::Result<()> {
    let output = Output { json, yes };
    match command {
        Command::Demo { folder } => demo::run(folder, output),
        Command::Up(arguments) => up::run(arguments, output),
        Command::Init(arguments) => init::run(arguments, output),
        Command::Join { token } => join::run(token, config, output),
        Command::Doctor => doctor::run(config, output),
        Command::Completions { shell } => manual::completions(shell),
        Command::ManPages { folder } => manual::pages(&folder),
        Command::Coordinator => daemon::run(Role::Coordinator, config),
        Command::Agent => daemon::run(Role::Agent, config),
        Command::Gateway => daemon::run(Role::Gateway, config),
        Command::Drive { command: None } => daemon::run(Role::Drive, config),
        Command::Drive { command: Some(command) } => {
            commands::libraries::drives(command, &Client::find(config)?, output)
        }
        Command::Snapshot(command) => snapshots::run(&command, config, output),
        Command::Catalogue(command) => catalogue::run(command, config, output),
        Command::Device(command) => devices::run(command, output),
        Command::Client(command) => commands::run(command, || Client::find(config), output),
    }
}

//! The commands that are clients of an archive.

pub(crate) mod evict;
mod files;
mod jobs;
pub(crate) mod rules;
mod sites;
mod status;
pub(crate) mod tapes;
mod waiting;

use anyhow::Result;

use crate::arguments::ClientCommand;
use crate::client::Client;
use crate::output::Output;

pub(crate) fn run(command: ClientCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        ClientCommand::Put(arguments) => crate::put::run(&arguments, client, output),
        ClientCommand::Get(arguments) => crate::get::run(&arguments, client, output),
        ClientCommand::Ls { name } => files::list(&name, client, output),
        ClientCommand::Where { name } => files::copies(&name, client, output),
        ClientCommand::Site(command) => sites::run(command, client, output),
        ClientCommand::Rule(command) => rules::run(command, client, output),
        ClientCommand::Job(command) => jobs::run(command, client, output),
        ClientCommand::Tape(command) => tapes::run(command, client, output),
        ClientCommand::Wait { timeout } => jobs::wait(timeout, client),
        ClientCommand::Evict(arguments) => evict::run(&arguments, client, output),
        ClientCommand::Status => status::run(client, output),
    }
}

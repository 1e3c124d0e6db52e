//! The commands that are clients of an archive.

mod accounts;
pub(crate) mod audit;
mod check;
mod endings;
mod events;
pub(crate) mod evict;
mod explain;
mod files;
pub(crate) mod jobs;
pub(crate) mod libraries;
mod losses;
mod names;
mod peer_tasks;
mod peers;
pub(crate) mod queues;
mod recall;
pub(crate) mod rules;
mod runs;
mod scopes;
mod sites;
mod status;
mod tape_policy;
mod tape_tasks;
pub(crate) mod tapes;
pub(crate) mod tokens;
mod verify;
mod waiting;

use anyhow::Result;

use crate::arguments::ClientCommand;
use crate::client::Client;
use crate::output::Output;

pub(crate) fn run(
    command: ClientCommand,
    find: impl FnOnce() -> Result<Client>,
    output: Output,
) -> Result<()> {
    match command {
        ClientCommand::Put(arguments) => crate::put::run(&arguments, &find()?, output),
        ClientCommand::Get(arguments) => crate::get::run(&arguments.resolve()?, &find()?, output),
        ClientCommand::Recall(arguments) => recall::run(&arguments, &find()?, output),
        ClientCommand::TapePolicy(command) => tape_policy::run(command, &find()?, output),
        ClientCommand::Ls(arguments) => files::list(&arguments, &find()?, output),
        ClientCommand::Names(command) => names::run(command, &find()?, output),
        ClientCommand::Endings(command) => endings::run(command, &find()?, output),
        ClientCommand::Scope(command) => scopes::run(command, &find()?, output),
        ClientCommand::Account(command) => accounts::accounts(command, &find()?, output),
        ClientCommand::Token(command) => tokens::run(command, &find()?, output),
        ClientCommand::Group(command) => accounts::groups(command, &find()?, output),
        ClientCommand::Explain { subject } => explain::run(&subject, &find()?, output),
        ClientCommand::Runs(command) => runs::run(command, &find()?, output),
        ClientCommand::Apply(arguments) => crate::settings::apply(&arguments, &find()?, output),
        ClientCommand::Export => crate::settings::export(&find()?, output),
        ClientCommand::Verify(arguments) => verify::run(&arguments, &find()?, output),
        ClientCommand::Check => check::run(&find()?, output),
        ClientCommand::Where { name } => files::copies(&name, &find()?, output),
        ClientCommand::Site(command) => sites::run(command, &find()?, output),
        ClientCommand::Rule(command) => rules::run(command, &find()?, output),
        ClientCommand::Job(command) => jobs::run(command, &find()?, output),
        ClientCommand::Tape(command) => tapes::run(command, find, output),
        ClientCommand::Library(command) => libraries::libraries(command, &find()?, output),
        ClientCommand::Mount(command) => libraries::mounts(command, &find()?, output),
        ClientCommand::Audit(arguments) => audit::run(arguments, &find()?, output),
        ClientCommand::Report(arguments) => crate::report::run(&arguments, &find()?, output),
        ClientCommand::Events(arguments) => events::run(arguments, &find()?, output),
        ClientCommand::Webhook(command) => events::webhooks(command, &find()?, output),
        ClientCommand::Peer(command) => peers::run(command, &find()?, output),
        ClientCommand::Wait { timeout } => jobs::wait(timeout, &find()?),
        ClientCommand::Evict(arguments) => evict::run(&arguments, &find()?, output),
        ClientCommand::Status { lost } => status::run(lost, &find()?, output),
    }
}

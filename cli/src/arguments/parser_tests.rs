//! No text makes the parser of any argument panic.

use std::collections::BTreeSet;

use clap::{Arg, CommandFactory};

use super::Arguments;

const PIECES: [&str; 24] = [
    "",
    "0",
    "1",
    "-1",
    "0.5",
    "90",
    "1e999",
    "NaN",
    "18446744073709551615",
    "lab",
    "none",
    ":",
    "=",
    ",",
    "%",
    "/",
    "-",
    " ",
    "é",
    "\0",
    "s",
    "d",
    "EiB",
    "9999-12-30T00:00:00Z",
];

fn values(command: &clap::Command) -> Vec<&Arg> {
    let own = command.get_arguments().filter(|it| it.get_action().takes_values());
    own.chain(command.get_subcommands().flat_map(values)).collect()
}

#[test]
fn every_argument_takes_any_text_or_says_why_not() {
    let (all, mut random, mut seen) =
        (Arguments::command(), fastrand::Rng::with_seed(1), BTreeSet::new());
    let kind = |it: &Arg| format!("{} {:?}", it.get_id(), it.get_value_parser());
    for argument in values(&all).into_iter().filter(|it| seen.insert(kind(it))) {
        let alone = Arg::new("value").value_parser(argument.get_value_parser().clone());
        let mut command = clap::Command::new("test").arg(alone);
        for pieces in (1..5).cycle().take(100) {
            let text = String::from_iter((0..pieces).filter_map(|_| random.choice(PIECES)));
            if let Err(error) = command.try_get_matches_from_mut(["test", "--", &text]) {
                assert_eq!(error.exit_code(), 2, "{}: {text:?}", argument.get_id());
            }
        }
    }
    assert!(seen.len() > 50);
}

//! What a name is to show, given its history and what this archive will not give up.
//!
//! Only a locked rule holds a peer's change back. That a dataset is closed was checked where the
//! change was made, and the change may reach us after the closing that followed it.

use std::collections::BTreeMap;

use tapestead_common::history::{Content, Fact, Facts, History};
use tapestead_common::{Generation, Name, Prefixes, Uid, VersionId};

use crate::Life;

/// A version of the name that is here, and is not purged.
#[derive(Debug, Clone)]
pub struct Stock {
    pub version: VersionId,
    pub generation: Generation,
    pub origin: Uid,
    pub content: Content,
    pub life: Life,
    /// It is in the trash with no date on which it leaves.
    pub is_contested: bool,
    pub is_lost: bool,
}

/// What locked rules forbid.
#[derive(Debug, Clone, Copy)]
pub struct Guard<'a> {
    /// The notice of one that covers the name.
    pub lock: Option<&'a str>,
    /// The metadata by which locked default rules choose their files.
    pub pinned: &'a Facts,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Versions {
    pub current: Option<VersionId>,
    /// Why that is not the one that the history shows.
    pub held: Option<String>,
}

/// The best version with some content: one that is not lost, else the current one, else the newest.
fn stock_of<'s>(stock: &'s [Stock], content: &Content) -> Option<&'s Stock> {
    let same = stock.iter().filter(|it| it.content == *content);
    same.max_by_key(|it| (!it.is_lost, it.life == Life::Current, it.generation))
}

/// Bytes to get from a peer.
#[derive(Debug, PartialEq, Eq)]
pub struct Want<'h> {
    pub content: &'h Content,
    /// The merged history must not be taken in without them. Others replace what is lost.
    pub is_required: bool,
}

pub fn wants<'h>(ours: &History, merged: &'h History, stock: &[Stock]) -> Vec<Want<'h>> {
    let (known, beings) = (ours.beings(), merged.beings());
    let want = |being: &'h Fact| {
        let content = being.content()?;
        let is_here = stock_of(stock, content).is_some_and(|it| !it.is_lost);
        (!is_here).then(|| Want { content, is_required: !known.contains(&being) })
    };
    beings.into_iter().filter_map(want).collect()
}

/// The versions that stand for the contents of a history. All but the current one are *contested*.
pub fn contenders<'s>(history: &History, stock: &'s [Stock]) -> Vec<&'s Stock> {
    history.beings().into_iter().filter_map(|it| stock_of(stock, it.content()?)).collect()
}

/// For a name that is a file here, and stands for `current`.
pub fn versions(
    history: &History,
    stock: &[Stock],
    current: Option<VersionId>,
    guard: Guard<'_>,
) -> Versions {
    let stay = |why: String| Versions { current, held: Some(why) };
    let content = history.beings().into_iter().find_map(Fact::content);
    let wanted = match content.map(|it| stock_of(stock, it)) {
        Some(None) => return stay("the bytes of a peer's version have yet to come".into()),
        wanted => wanted.flatten(),
    };
    let ours = stock.iter().find(|it| Some(it.version) == current);
    match (guard.lock, ours) {
        (Some(lock), Some(ours)) if Some(&ours.content) != content => stay(format!(
            "a peer has {} it, but {lock}",
            if content.is_some() { "replaced" } else { "removed" }
        )),
        _ => Versions { current: wanted.map(|it| it.version), held: None },
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Relabelling {
    pub join: Vec<Name>,
    pub leave: Vec<Name>,
    pub metadata: BTreeMap<String, Option<String>>,
    pub held: Option<String>,
}

/// From the labels that a name has to those of its history. A peer has no say in a collection that
/// is not `received`.
pub fn relabel(ours: &Facts, wanted: &Facts, received: &Prefixes, guard: Guard<'_>) -> Relabelling {
    let mut plan = Relabelling::default();
    let changes = wanted
        .difference(ours)
        .map(|it| (it, true))
        .chain(ours.difference(wanted).map(|it| (it, false)));
    for (fact, is_wanted) in changes {
        match (fact, guard.lock) {
            (Fact::In(parent), _) if !received.admits(parent) => {}
            (Fact::In(parent), _) if is_wanted => plan.join.push(parent.clone()),
            (Fact::In(parent), None) => plan.leave.push(parent.clone()),
            (Fact::In(parent), Some(lock)) => {
                plan.held = Some(format!("a peer has detached it from {parent}, but {lock}"));
            }
            (Fact::Meta { key, value }, _) if is_wanted => {
                plan.metadata.insert(key.clone(), Some(value.clone()));
            }
            (Fact::Meta { key, .. }, _) if guard.pinned.contains(fact) => {
                plan.metadata.remove(key);
                plan.held =
                    Some(format!("a peer has changed its {key}, but a locked rule goes by that"));
            }
            (Fact::Meta { key, .. }, _) => drop(plan.metadata.entry(key.clone()).or_default()),
            _ => {}
        }
    }
    plan
}

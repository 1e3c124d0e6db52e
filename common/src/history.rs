//! What peers agree on about one name: some facts, and a version vector of all that was ever stated.
//!
//! This is an observed-remove set. A change states facts under new counters, and takes out those
//! that it supersedes. A fact that one side lacks has been taken out if that side's vector covers
//! it, and is news otherwise. So merging gives the same in any order, and twice as once.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::tree::Sum;
use crate::wire::CollectionKind;
use crate::{Digest, Epoch, Name, Stat};

crate::word::hex_bytes!(Writer, 8, "writer", "One epoch of one catalogue, in hexadecimal.");

/// Far more changes than a name can see, and far from overflowing.
const MOST_CHANGES: u64 = 1 << 50;

/// The last counter that each writer has used on a name.
#[derive(
    Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
pub struct Vector(BTreeMap<Writer, u64>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Content {
    #[serde(flatten)]
    pub stat: Stat,
    pub sha256: Digest,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    File(Content),
    Collection(CollectionKind),
    Closed,
    Monotonic,
    /// It is a member of that dataset or container.
    In(Name),
    Meta {
        key: String,
        value: String,
    },
}

/// At most one fact for each slot. A name that has been removed has none.
pub type Facts = BTreeSet<Fact>;

/// Facts with the same slot exclude each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Slot<'a> {
    Being,
    Meta(&'a str),
    Own(&'a Fact),
}

/// Of two in one slot, the higher shows.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Statement {
    counter: u64,
    writer: Writer,
    fact: Fact,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct History {
    vector: Vector,
    statements: BTreeSet<Statement>,
    /// A tombstone that is in no hash tree. Its vector still keeps older news out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    reaped: bool,
}

impl Writer {
    /// A catalogue that is restored or recovered is a new writer, since it may have forgotten
    /// counters that it has used.
    pub fn of_catalogue(secret: &[u8; 32], epoch: Epoch) -> Self {
        Self::from_hash(blake3::keyed_hash(secret, format!("writer {}", epoch.0).as_bytes()))
    }

    /// For a name that is older than any peer. Archives that held the same before they met then
    /// have the same history, and no conflict.
    pub fn of_facts(facts: &Facts) -> Self {
        Self::from_hash(hash(facts))
    }

    fn from_hash(hash: blake3::Hash) -> Self {
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

impl std::fmt::Debug for Writer {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, out)
    }
}

/// Archives compare these, so the JSON of a history changes only with the protocol.
fn hash(value: &impl Serialize) -> blake3::Hash {
    // Serialising fails only for maps with odd keys.
    blake3::hash(&serde_json::to_vec(value).unwrap_or_default())
}

impl Vector {
    pub fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|(writer, counter)| self.0.get(writer) >= Some(counter))
    }

    pub fn highest(&self) -> u64 {
        self.0.values().copied().max().unwrap_or(0)
    }

    fn has_seen(&self, statement: &Statement) -> bool {
        self.0.get(&statement.writer) >= Some(&statement.counter)
    }
}

impl Fact {
    /// Whether it says what the name is. The others are its *labels*.
    pub fn is_being(&self) -> bool {
        self.slot() == Slot::Being
    }

    pub fn content(&self) -> Option<&Content> {
        if let Self::File(content) = self { Some(content) } else { None }
    }

    pub fn parent(&self) -> Option<&Name> {
        if let Self::In(parent) = self { Some(parent) } else { None }
    }

    fn slot(&self) -> Slot<'_> {
        match self {
            Self::File(_) | Self::Collection(_) => Slot::Being,
            Self::Meta { key, .. } => Slot::Meta(key),
            _ => Slot::Own(self),
        }
    }
}

impl History {
    pub fn vector(&self) -> &Vector {
        &self.vector
    }

    pub fn is_reaped(&self) -> bool {
        self.reaped
    }

    pub fn is_tombstone(&self) -> bool {
        !self.vector.0.is_empty() && self.beings().is_empty()
    }

    /// Whether some sequence of changes could have led to it.
    pub fn is_sound(&self) -> bool {
        self.vector.0.values().all(|&counter| counter < MOST_CHANGES)
            && self.statements.iter().all(|it| self.vector.has_seen(it))
            && (!self.reaped || self.is_tombstone())
    }

    /// Also those that do not show, from the highest down.
    pub fn facts(&self) -> impl Iterator<Item = &Fact> {
        self.statements.iter().rev().map(|it| &it.fact)
    }

    /// The one that shows comes first. More than one are a conflict.
    pub fn beings(&self) -> Vec<&Fact> {
        let mut seen = BTreeSet::new();
        self.facts().filter(|fact| fact.is_being() && seen.insert(*fact)).collect()
    }

    /// A tombstone keeps its labels, for a concurrent write that survives it.
    pub fn labels(&self) -> Facts {
        let mut slots = BTreeSet::from([Slot::Being]);
        self.facts().filter(|fact| slots.insert(fact.slot())).cloned().collect()
    }

    /// What every archive with this history shows, unless something of its own forbids that.
    pub fn view(&self) -> Facts {
        let Some(&being) = self.beings().first() else { return Facts::new() };
        self.labels().into_iter().chain([being.clone()]).collect()
    }

    /// Takes in that the catalogue showed `before`, and now shows `after`.
    pub fn record(&mut self, before: &Facts, after: &Facts, writer: Writer) {
        if after.is_empty() {
            if !before.is_empty() {
                self.state([(Slot::Being, None)].into(), writer);
            }
            return;
        }
        let labels = self.labels();
        let before = if before.is_empty() { &labels } else { before };
        let gone = before.difference(after).map(|fact| (fact.slot(), None));
        let new = after.difference(before).map(|fact| (fact.slot(), Some(fact)));
        self.state(gone.chain(new).collect(), writer);
    }

    /// Ends a conflict, or overrules a peer, in favour of what the catalogue shows.
    pub fn affirm(&mut self, shown: &Facts, writer: Writer) {
        let facts = shown.iter().map(|fact| (fact.slot(), Some(fact)));
        self.state([(Slot::Being, None)].into_iter().chain(facts).collect(), writer);
    }

    /// States a fact anew, so that it outlives a removal that has not been seen.
    pub fn restate(&mut self, fact: &Fact, writer: Writer) {
        self.statements.retain(|it| it.fact != *fact);
        self.state([(fact.slot(), Some(fact))].into(), writer);
    }

    fn state(&mut self, mut changes: BTreeMap<Slot<'_>, Option<&Fact>>, writer: Writer) {
        let mut present = BTreeMap::<Slot<'_>, BTreeSet<&Fact>>::new();
        for fact in self.facts() {
            present.entry(fact.slot()).or_default().insert(fact);
        }
        changes.retain(|slot, fact| !present.get(slot).into_iter().flatten().eq(fact.iter()));
        if changes.is_empty() {
            return;
        }
        self.statements.retain(|it| !changes.contains_key(&it.fact.slot()));
        // Above every writer's, so that what is stated after seeing more shows over what is not.
        let mut counter = self.vector.highest();
        for fact in changes.into_values() {
            counter += 1;
            self.statements.extend(fact.cloned().map(|fact| Statement { counter, writer, fact }));
        }
        self.vector.0.insert(writer, counter);
        self.reaped = false;
    }

    pub fn reap(&mut self) {
        self.reaped = self.is_tombstone();
    }

    pub fn merge(&self, other: &Self) -> Self {
        let survivors = |ours: &Self, theirs: &Self| {
            // By the counter, and not the fact: one that was used twice must not cost both facts.
            let held =
                BTreeSet::from_iter(theirs.statements.iter().map(|it| (it.counter, it.writer)));
            let survives = |it: &&Statement| {
                !theirs.vector.has_seen(it) || held.contains(&(it.counter, it.writer))
            };
            Vec::from_iter(ours.statements.iter().filter(survives).cloned())
        };
        let mut vector = self.vector.clone();
        for (&writer, &counter) in &other.vector.0 {
            vector.0.entry(writer).and_modify(|it| *it = counter.max(*it)).or_insert(counter);
        }
        Self {
            statements: survivors(self, other).into_iter().chain(survivors(other, self)).collect(),
            reaped: [self, other].iter().any(|it| it.reaped && it.vector == vector),
            vector,
        }
    }

    /// What it adds to a hash tree.
    pub fn mark(&self, name: &Name) -> Sum {
        if self.reaped || self.vector.0.is_empty() {
            Sum::default()
        } else {
            hash(&(name, self)).into()
        }
    }

    /// The same for two histories that show the same and keep the same, however they came to.
    pub fn look(&self) -> Sum {
        let beings = self.beings();
        if beings.is_empty() { Sum::default() } else { hash(&(beings, self.labels())).into() }
    }
}

#[cfg(test)]
mod tests;

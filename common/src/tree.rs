//! Hash trees over copies or names, by which two sides find where they differ.
//!
//! A copy's *mark* is 128 bits of one hash over all that is compared, so two changes cannot cancel.
//! A node's [`Sum`] adds the marks of the ids below it, so trees of several volumes merge by adding.
//! A node at level n spans 16^n ids. Ids are handed out in order, so a batch touches few nodes, and
//! a window of changes is a range of them. Only the *leaves* are stored, at [`LEAF_LEVEL`]; levels
//! above are added up from them, and levels below from the copies.
//!
//! Peers share no ids, so a tree over names has a few bits of each name's hash in their place: its *key*.

use std::fmt;
use std::ops::{Add, Neg, Range};
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::limits::BATCH_FILES;
use crate::{CopyId, Digest, Generation, Name, ParseError, Time};

const LEAF_LEVEL: u8 = 2;
/// Its one node spans every id.
const ROOT_LEVEL: u8 = 14;
/// Likewise for every key. With a billion names, 60 share one.
const KEY_LEVEL: u8 = 6;
/// A view that the leaves do not serve is compared from this level down, a few nodes at a time.
const SCANNED_LEVEL: u8 = 4;
const SCANNED_IDS: i64 = 1 << 18;

/// Four parts that each wrap round, so that SQL can add them too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sum(pub [u32; 4]);

pub type Children = [Sum; 16];

/// Which copies are compared. They meet all that is given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct View {
    /// The start of their names, with the scope, such as `lab:` or `lab:photos/`.
    pub prefix: Option<String>,
    /// Bounds on their files' modification times.
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// A window of changes: the copies that were planned after this one.
    pub after_copy: Option<CopyId>,
    /// With one, every mark is made anew, and differs from any that was made before.
    pub salt: Option<u32>,
}

/// What is compared of one copy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Marked {
    pub name: Name,
    pub generation: Generation,
    pub sha256: Digest,
    /// Its holder has read it, and found it wrong or missing.
    pub damaged: bool,
}

/// Asks for the sums of the children of some nodes.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Question {
    pub level: u8,
    pub nodes: Vec<i64>,
    #[serde(default)]
    pub view: View,
}

/// Where one side keeps its copies and leaves.
pub trait Store {
    type Error;
    fn leaves(
        &mut self,
        leaves: Range<i64>,
        each: &mut dyn FnMut(i64, Sum),
    ) -> Result<(), Self::Error>;
    /// Of the copies in `view`, with its salt.
    fn marks(
        &mut self,
        ids: Range<i64>,
        view: &View,
        each: &mut dyn FnMut(i64, Sum),
    ) -> Result<(), Self::Error>;
    /// Is told of a leaf that is not the sum of its copies.
    fn drifted(&mut self, leaf: i64) -> Result<(), Self::Error>;
}

impl Add for Sum {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|part| self.0[part].wrapping_add(other.0[part])))
    }
}

impl Neg for Sum {
    type Output = Self;

    fn neg(self) -> Self {
        Self(self.0.map(u32::wrapping_neg))
    }
}

impl Sum {
    /// From parts that were added with no limit.
    pub fn wrapping(parts: [i64; 4]) -> Self {
        Self(parts.map(|part| part as u32))
    }

    pub fn to_bytes(self) -> Vec<u8> {
        self.0.iter().flat_map(|part| part.to_le_bytes()).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&[a, b, c, d], []) = bytes.as_chunks() else { return None };
        Some(Self([a, b, c, d].map(u32::from_le_bytes)))
    }
}

impl From<blake3::Hash> for Sum {
    fn from(hash: blake3::Hash) -> Self {
        Self::from_bytes(&hash.as_bytes()[..16]).unwrap_or_default()
    }
}

impl fmt::Display for Sum {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::default() {
            Ok(())
        } else {
            out.write_str(&BASE64.encode(self.to_bytes()))
        }
    }
}

impl FromStr for Sum {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let sum = if text.is_empty() {
            Some(Self::default())
        } else {
            BASE64.decode(text).ok().and_then(|it| Self::from_bytes(&it))
        };
        sum.ok_or_else(|| ParseError::new("sum", text, "expected 16 bytes in base 64"))
    }
}

crate::word::as_text!(Sum, "A node of a hash tree: 16 bytes in base 64, or empty for none.");

impl Marked {
    pub fn mark(&self, copy: CopyId, salt: Option<u32>) -> Sum {
        let numbers = [copy.0, self.generation.0, self.damaged.into(), salt.map_or(-1, i64::from)];
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(numbers.map(i64::to_le_bytes).as_flattened())
            .update(&self.sha256.0)
            .update(self.name.as_str().as_bytes());
        hasher.finalize().into()
    }
}

impl View {
    pub fn is_whole(&self) -> bool {
        *self == Self::default()
    }

    pub fn admits(&self, copy: CopyId, name: &str, mtime: Time) -> bool {
        self.prefix.as_deref().is_none_or(|prefix| name.starts_with(prefix))
            && self.since.is_none_or(|since| mtime.millis() >= since.millis())
            && self.until.is_none_or(|until| mtime.millis() < until.millis())
            && self.after_copy.is_none_or(|after| copy > after)
    }
}

fn width(level: u8) -> i64 {
    1 << (4 * level)
}

pub fn key_of(name: &Name) -> i64 {
    i64::from(Sum::from(blake3::hash(name.as_str().as_bytes())).0[0]) % width(KEY_LEVEL)
}

/// Of a copy's id or a name's key.
pub fn leaf_of(id: i64) -> i64 {
    id / width(LEAF_LEVEL)
}

pub fn ids_of(leaf: i64) -> Range<i64> {
    leaf * width(LEAF_LEVEL)..(leaf + 1) * width(LEAF_LEVEL)
}

fn most_nodes(level: u8, view: &View) -> usize {
    if view.is_whole() {
        BATCH_FILES
    } else {
        ((SCANNED_IDS / width(level)) as usize).min(BATCH_FILES)
    }
}

impl Question {
    /// Whether it makes sense, and can be answered with bounded work.
    pub fn is_fair(&self) -> bool {
        (1..=ROOT_LEVEL).contains(&self.level)
            && self.nodes.len() <= most_nodes(self.level, &self.view)
            && self.nodes.is_sorted_by(|a, b| a < b)
            && self.nodes.iter().all(|node| (0..width(ROOT_LEVEL - self.level)).contains(node))
    }

    /// For one that is fair.
    pub fn answer<S: Store>(&self, store: &mut S) -> Result<Vec<Children>, S::Error> {
        let children = |&node: &i64| {
            let (mut sums, whole) = (Children::default(), self.view.is_whole());
            let from_leaves = whole && self.level > LEAF_LEVEL;
            let span = width(if from_leaves { self.level - LEAF_LEVEL } else { self.level });
            let range = node * span..(node + 1) * span;
            let mut add = |at: i64, sum| {
                let child = &mut sums[(at % span / (span / 16)) as usize];
                *child = *child + sum;
            };
            if from_leaves {
                store.leaves(range, &mut add)
            } else {
                store.marks(range, &self.view, &mut add)
            }?;
            if whole && self.level == LEAF_LEVEL {
                let mut stored = Sum::default();
                store.leaves(node..node + 1, &mut |_, sum| stored = stored + sum)?;
                if stored != sums.into_iter().fold(Sum::default(), Add::add) {
                    store.drifted(node)?;
                }
            }
            Ok(sums)
        };
        self.nodes.iter().map(children).collect()
    }
}

/// Tells `found` of the ids in `view` whose marks differ, in order and a batch at a time. `ask` has
/// both sides answer. Memory is bounded however many differ.
pub fn differences<E>(
    view: &View,
    ask: &mut impl FnMut(&Question) -> Result<[Vec<Children>; 2], E>,
    found: &mut impl FnMut(Vec<CopyId>) -> Result<(), E>,
) -> Result<(), E> {
    descend(ROOT_LEVEL, view, ask, &mut |ids| found(ids.iter().copied().map(CopyId).collect()))
}

/// Likewise for the keys of two trees over names.
pub fn differing_keys<E>(
    ask: &mut impl FnMut(&Question) -> Result<[Vec<Children>; 2], E>,
    found: &mut impl FnMut(&[i64]) -> Result<(), E>,
) -> Result<(), E> {
    descend(KEY_LEVEL, &View::default(), ask, found)
}

fn descend<E>(
    root_level: u8,
    view: &View,
    ask: &mut impl FnMut(&Question) -> Result<[Vec<Children>; 2], E>,
    found: &mut impl FnMut(&[i64]) -> Result<(), E>,
) -> Result<(), E> {
    let mut ahead = vec![(root_level, vec![0])];
    while let Some((level, nodes)) = ahead.pop() {
        // Above the scanned levels, the leaves only show where there is anything to scan.
        let scouts = !view.is_whole() && level > SCANNED_LEVEL;
        let question =
            Question { level, nodes, view: if scouts { View::default() } else { view.clone() } };
        let in_window = |child: &i64| {
            view.after_copy.is_none_or(|after| (child + 1) * width(level - 1) > after.0)
        };
        let mut look = || {
            let [ours, theirs] = ask(&question)?;
            let children = question.nodes.iter().flat_map(|node| node * 16..(node + 1) * 16);
            let pairs = ours.iter().flatten().zip(theirs.iter().flatten());
            let differs = |(a, b): (&Sum, &Sum)| a != b || (scouts && *a != Sum::default());
            Ok(children
                .zip(pairs)
                .filter(|it| differs(it.1))
                .map(|it| it.0)
                .filter(in_window)
                .collect::<Vec<_>>())
        };
        let mut differing = look()?;
        if level > 1 {
            let size = if scouts && level - 1 > SCANNED_LEVEL {
                BATCH_FILES
            } else {
                most_nodes(level - 1, view)
            };
            ahead.extend(differing.chunks(size).rev().map(|nodes| (level - 1, nodes.to_vec())));
        } else if !differing.is_empty() {
            // A change that was on its way from one side to the other has arrived by the second look.
            let again = look()?;
            differing.retain(|id| again.binary_search(id).is_ok());
            differing.chunks(BATCH_FILES).try_for_each(&mut *found)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;

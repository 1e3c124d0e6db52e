//! The bytes that disks and tapes would have after a power cut, read with none of the product's code.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use tapestead_agent::simulation::Disk;
use tapestead_drive::simulation::Hardware;

use super::model::{Content, Model};
use super::rows::Copy;
use super::{Promise, broken};
use crate::world::{SITES, parse};

const HOME: &str = "/.tapestead/";
const TAR_BLOCK: usize = 512;
/// A member's headers take no more.
const HEADER_BYTES: usize = 8 * TAR_BLOCK;

#[derive(Clone, Copy)]
pub(super) struct Found {
    inode: usize,
    /// Of the content that its synced bytes are the whole of.
    serial: Option<usize>,
    /// Whether a power cut would leave it a name.
    lasts: bool,
}

/// By their paths.
type Survey = BTreeMap<String, Found>;

pub(crate) struct Media {
    disks: Vec<(Disk, Survey)>,
    rotten_inodes: BTreeSet<(usize, usize)>,
    hardware: Hardware,
    library: PathBuf,
    /// For each copy on tape that has been looked for since the tapes changed, where its bytes end.
    ends: BTreeMap<i64, Option<u64>>,
}

impl Media {
    pub(crate) fn new(disks: Vec<Disk>, hardware: Hardware, library: PathBuf) -> Self {
        let disks = disks.into_iter().map(|disk| (disk, Survey::new())).collect();
        Self { disks, hardware, library, rotten_inodes: BTreeSet::new(), ends: BTreeMap::new() }
    }

    /// For a site whose disk or tapes may have changed. Returns what its tree was before.
    pub(super) fn look_again(&mut self, site: usize, model: &Model) -> Survey {
        let Some((disk, survey)) = self.disks.get_mut(site) else {
            self.ends.clear();
            return Survey::new();
        };
        let before = std::mem::take(survey);
        disk.survey(|path, inode, bytes, lasts| {
            let serial = model.0.iter().position(|it| Some(&it.bytes[..]) == bytes);
            survey.insert(path.to_str().unwrap().to_owned(), Found { inode, serial, lasts });
        });
        before
    }

    /// What has a final name is whole, and never gives way to an older version.
    pub(super) fn check_tree(&self, site: usize, before: &Survey) {
        let Some((_, survey)) = self.disks.get(site) else { return };
        for (path, &Found { inode, serial, .. }) in
            survey.iter().filter(|it| !it.0.starts_with(HOME))
        {
            let is_newer = |old: &&Found| {
                survey.values().any(|it| it.inode == old.inode && it.serial > serial)
            };
            let place = SITES[site];
            if serial.is_none() && !self.rotten_inodes.contains(&(site, inode)) {
                broken(Promise::GoodIsDurable, format!("{path} at {place} is not whole on disk"));
            } else if serial.is_some() && before.get(path).filter(is_newer).is_some() {
                broken(Promise::NothingComesBack, format!("{path} at {place} is an older version"));
            }
        }
    }

    /// The contents that have a final name, or are kept by id.
    pub(super) fn landed(&self) -> impl Iterator<Item = (&str, &str, usize)> {
        let files = self.disks.iter().zip(SITES).flat_map(|((_, survey), site)| {
            survey.iter().filter_map(move |(path, file)| Some((site, path.as_str(), file.serial?)))
        });
        files.filter(|it| !it.1.contains("/incoming/"))
    }

    fn file(&self, copy: &Copy, content: &Content) -> Option<(usize, Found)> {
        let site = SITES.iter().position(|&site| site == copy.site)?;
        let survey = &self.disks.get(site)?.1;
        let by_id = survey.get(&format!("{HOME}copies/0/{}", copy.id));
        Some((
            site,
            *by_id.or_else(|| survey.get(&format!("/{}", content.name.replace(':', "/"))))?,
        ))
    }

    fn image(&self, barcode: &str) -> File {
        let path = self.library.join(format!("{barcode}.tap"));
        File::options().read(true).write(true).open(path).unwrap()
    }

    /// A block is its length, its bytes and its length again. A filemark is a length of zero.
    fn find_on_tape(&self, copy: &Copy, content: &Content) -> Option<u64> {
        let (barcode, block, offset) = copy.tape.as_ref()?;
        let (image, mut at, mut word) = (self.image(barcode), 0, [0; 4]);
        for _ in 0..*block {
            image.read_exact_at(&mut word, at).ok()?;
            let length = u64::from(u32::from_le_bytes(word));
            at += if length == 0 { 4 } else { length.next_multiple_of(2) + 8 };
        }
        let (member, mut bytes) = (at + 4 + offset, vec![0; HEADER_BYTES + content.bytes.len()]);
        image.read_exact_at(&mut bytes, member).ok()?;
        let mut starts = (TAR_BLOCK..HEADER_BYTES).step_by(TAR_BLOCK);
        let start = starts.find(|&start| bytes[start..].starts_with(&content.bytes))?;
        let end = member + (start + content.bytes.len()) as u64;
        self.hardware.buffered_from(&parse(barcode)).is_none_or(|from| end <= from).then_some(end)
    }

    pub(super) fn is_sound(&mut self, copy: &Copy, content: &Content) -> bool {
        if copy.tape.is_none() {
            return self
                .file(copy, content)
                .is_some_and(|it| it.1.lasts && it.1.serial == Some(content.serial));
        } else if !self.ends.contains_key(&copy.id) {
            self.ends.insert(copy.id, self.find_on_tape(copy, content));
        }
        self.ends[&copy.id].is_some()
    }

    /// Flips a bit of a sound copy. Returns its site.
    pub(super) fn rot(&mut self, copy: &Copy, content: &Content) -> usize {
        if let Some((site, Found { inode, .. })) = self.file(copy, content) {
            self.disks[site].0.rot(inode);
            self.rotten_inodes.insert((site, inode));
            return site;
        }
        let (end, last) =
            (self.find_on_tape(copy, content).unwrap(), content.bytes.last().unwrap());
        self.image(&copy.tape.as_ref().unwrap().0).write_all_at(&[last ^ 1], end - 1).unwrap();
        self.disks.len()
    }
}

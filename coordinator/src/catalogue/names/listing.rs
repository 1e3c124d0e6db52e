//! Names, versions, copies and folders, a page at a time in the order of their bytes.

use std::collections::BTreeMap;

use tapestead_common::limits::{BATCH_FILES, NAME_BYTES};
use tapestead_common::wire::*;
use tapestead_common::*;

use super::{NameKind, NameRow, unknown};
use crate::catalogue::columns::{CONTESTED, Mtime, STAT};
use crate::catalogue::error::{check_text, not_found, number_after};
use crate::catalogue::{Catalogue, Result, Tx, page};
use crate::sql::fields;

fields!(FileInfo {
    version: VersionId,
    generation: Generation,
    stat: Stat,
    sha256: Digest,
    name: Name,
    expires_at: Option<Time>,
    purge_at: Option<Time>,
    contested: bool,
});
fields!(CollectionInfo {
    name: Name,
    kind: CollectionKind,
    size: u64,
    files: u64,
    closed: bool,
    monotonic: bool,
    purge_at: Option<Time>,
});
fields!(CopyInfo {
    name: Name,
    site: SiteName,
    state: CopyState,
    verified_at: Option<Time>,
    barcode: Option<Barcode>,
    bundle: Option<u64>,
    copy: CopyId,
});

/// What a listing of a scope, a collection or a file is narrowed or widened to.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    /// Of what follows the colon.
    pub prefix: Option<String>,
    pub metadata: Metadata,
    /// The files of a container, in place of its members.
    pub files: bool,
    /// Also what is in the trash.
    pub versions: bool,
    /// Only what is in the trash.
    pub trash: bool,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Scope(&'a Scope),
    Members(NameId),
    One(NameId),
}

/// The first name of a page, and the generation after which its versions start.
type Start = (String, i64);

/// A name, or one version of it.
pub(in crate::catalogue) type Listed = (NameId, NameInfo);

impl Catalogue {
    /// With `version`, also one that is in the trash.
    pub(crate) fn name(&self, name: &Name, version: Option<VersionId>) -> Result<NameInfo> {
        self.read(|tx| {
            let Some(version) = version else {
                let row = tx.find_name(name)?;
                return tx.describe_name(&row);
            };
            let id = tx.name_row(name)?.id;
            let generation: Option<i64> =
                tx.optional("SELECT generation FROM versions WHERE id = $1", version)?;
            let found =
                tx.listed(Source::One(id), &(name.to_string(), generation.unwrap_or(0) - 1), true)?;
            let file = found
                .into_iter()
                .filter_map(|it| it.1.into_file())
                .find(|it| it.version == version);
            let missing = || {
                not_found(format!("{name} has no version {version}; see `tapestead ls --versions`"))
            };
            file.map(NameInfo::File).ok_or_else(missing)
        })
    }

    /// The names in a scope, the members of a collection, or one file.
    pub(crate) fn list(
        &self,
        selector: &Selector,
        listing: &Listing,
        after: &str,
    ) -> Result<Page<NameInfo>> {
        let Page { items, next } = self.read(|tx| tx.list(selector, listing, after))?;
        Ok(Page { items: items.into_iter().map(|it| it.1).collect(), next })
    }

    /// The first datasets and containers of a scope.
    pub(crate) fn collections(&self, scope: &Scope, most: usize) -> Result<Vec<CollectionInfo>> {
        let sql = "SELECT id FROM names WHERE kind <> 'file' AND name >= $1 AND name < $2 AND life = 'current'
                   ORDER BY name LIMIT $3";
        self.read(|tx| {
            tx.find_scope(scope)?;
            let mut found = Vec::new();
            for id in tx.all(sql, (format!("{scope}:"), format!("{scope};"), most))? {
                if let Some((_, NameInfo::Collection(it))) =
                    tx.listed(Source::One(id), &Start::default(), false)?.pop()
                {
                    found.push(it);
                }
            }
            Ok(found)
        })
    }

    /// The copies of one page of files.
    pub(crate) fn copies(&self, selector: &Selector, after: &str) -> Result<Page<CopyInfo>> {
        self.read(|tx| {
            let Page { items, next } =
                tx.list(selector, &Listing { files: true, ..Listing::default() }, after)?;
            let versions =
                items.into_iter().filter_map(|it| it.1.into_file()).map(|file| file.version);
            let mut items: Vec<CopyInfo> = tx.over("id BIGINT", versions).all(
                "SELECT n.name, s.name, c.state, c.verified_at, t.barcode, c.bundle_file, c.id
                 FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id
                 JOIN copies c ON c.version_id = v.id JOIN sites s ON s.id = c.site_id
                 LEFT JOIN tapes t ON t.id = c.tape_id",
                (),
            )?;
            items.sort_by(|a, b| (&a.name, &a.site, a.copy).cmp(&(&b.name, &b.site, b.copy)));
            Ok(Page { items, next })
        })
    }

    /// Backwards, so that a folder comes after all that it holds.
    pub(crate) fn folders(&self, dataset: &Name, after: Option<&str>) -> Result<Page<Folder>> {
        self.read(|tx| {
            let id = tx.find_name(dataset)?.id;
            let sql = |condition| {
                format!(
                    "SELECT path, mtime_seconds, mtime_nanoseconds, mode FROM folders
                     WHERE dataset_id = $1 {condition} ORDER BY path DESC LIMIT {BATCH_FILES}"
                )
            };
            let rows = match after {
                Some(after) => tx.all(&sql("AND path < $2"), (id, after.to_owned()))?,
                None => tx.all(&sql(""), id)?,
            };
            let folders =
                rows.into_iter().map(|(path, Mtime(mtime), mode)| Folder { path, mtime, mode });
            Ok(page(folders.collect(), |folder| folder.path.clone()))
        })
    }
}

impl Tx<'_, '_> {
    /// A page may be short, or empty, and still have a next one.
    pub(crate) fn list(
        &mut self,
        selector: &Selector,
        listing: &Listing,
        after: &str,
    ) -> Result<Page<Listed>> {
        let history = listing.versions || listing.trash;
        let (scope, sources) = match selector {
            Selector::Scope(scope) => {
                (scope.as_str(), self.find_scope(scope).map(|_| vec![Source::Scope(scope)])?)
            }
            Selector::Name(name) => {
                let row = self.name_row(name)?;
                let row =
                    if history && self.is_in_trash(&row)? { row } else { self.find_name(name)? };
                (name.scope(), self.sources(&row, listing.files)?)
            }
        };
        let prefix = listing
            .prefix
            .as_ref()
            .filter(|it| !it.is_empty())
            .map(|prefix| format!("{scope}:{prefix}"))
            .unwrap_or_default();
        check_text("a prefix", listing.prefix.as_deref().unwrap_or_default(), NAME_BYTES)?;
        let start = match after.split_once(' ').filter(|_| history) {
            Some((generation, name)) => (name.to_owned(), number_after(generation)?),
            None => (after.to_owned(), i64::MAX),
        };
        let mut items = self.merged(&sources, &start.max((prefix.clone(), -1)), history)?;
        items.retain(|it| it.1.name().as_str().starts_with(&prefix));
        let mut page = page(items, |(_, info)| match history {
            true => format!("{} {}", generation(info), info.name()),
            false => info.name().to_string(),
        });

        let wanted = page.items.iter().map(|it| it.0).filter(|_| !listing.metadata.is_empty());
        let metadata = self.metadata_of(wanted)?;
        page.items.retain(|(id, info)| {
            let has = |(key, value)| metadata.get(id).and_then(|it| it.get(key)) == Some(value);
            let (NameInfo::File(FileInfo { purge_at, .. })
            | NameInfo::Collection(CollectionInfo { purge_at, .. })) = info;
            listing.metadata.iter().all(has) && (!listing.trash || purge_at.is_some())
        });
        Ok(page)
    }

    /// One page of the current versions that are a name or are under it.
    pub(crate) fn files_of(
        &mut self,
        row: &NameRow,
        after: &str,
    ) -> Result<Page<(NameId, FileInfo)>> {
        let sources = self.sources(row, true)?;
        let files = self.merged(&sources, &(after.to_owned(), i64::MAX), false)?.into_iter();
        Ok(page(files.filter_map(|(id, info)| Some((id, info.into_file()?))).collect(), |it| {
            it.1.name.to_string()
        }))
    }

    /// Those of a file that are current or in the trash.
    pub(crate) fn versions_of(&mut self, file: NameId) -> Result<Vec<FileInfo>> {
        let (mut files, mut start) = (Vec::new(), Start::default());
        loop {
            let found = self.listed(Source::One(file), &start, true)?;
            let next =
                found.get(BATCH_FILES - 1).map(|it| (it.1.name().to_string(), generation(&it.1)));
            files.extend(found.into_iter().filter_map(|it| it.1.into_file()));
            let Some(next) = next else { return Ok(files) };
            start = next;
        }
    }

    pub(crate) fn describe_name(&mut self, row: &NameRow) -> Result<NameInfo> {
        let found = self.listed(Source::One(row.id), &Start::default(), !row.is_current())?.pop();
        found.map(|it| it.1).ok_or_else(|| unknown(&row.name))
    }

    fn sources(&mut self, row: &NameRow, files: bool) -> Result<Vec<Source<'static>>> {
        Ok(match row.kind {
            NameKind::File => vec![Source::One(row.id)],
            NameKind::Container if files => {
                self.datasets_under(row.id)?.into_keys().map(Source::Members).collect()
            }
            _ => vec![Source::Members(row.id)],
        })
    }

    fn merged(
        &mut self,
        sources: &[Source<'_>],
        start: &Start,
        history: bool,
    ) -> Result<Vec<Listed>> {
        let mut first = BTreeMap::new();
        for &source in sources {
            let found = self.listed(source, start, history)?.into_iter();
            first.extend(found.map(|it| ((it.1.name().clone(), generation(&it.1)), it)));
            while first.len() > BATCH_FILES {
                first.pop_last();
            }
        }
        Ok(first.into_values().collect())
    }

    fn listed(&mut self, source: Source<'_>, start: &Start, history: bool) -> Result<Vec<Listed>> {
        let (mut from, mut to) = (start.0.clone(), None);
        let (tables, key, condition, id) = match source {
            Source::One(id) => ("names n", "n.name", "n.id = $4", Some(id)),
            Source::Members(id) => (
                "members m JOIN names n ON n.id = m.name_id",
                "m.name",
                "m.parent_id = $4",
                Some(id),
            ),
            Source::Scope(scope) => {
                // ';' follows ':'.
                (from, to) = (from.max(format!("{scope}:")), Some(format!("{scope};")));
                ("names n", "n.name", "n.name < $4", None)
            }
        };
        let (versions, lives, order) = match history {
            true => (
                "v.name_id = n.id AND v.sha256 IS NOT NULL AND v.life <> 'purged'",
                "n.life <> 'purged'",
                ", v.generation",
            ),
            false => ("v.id = n.version_id", "n.life = 'current'", ""),
        };
        let sql = format!(
            "SELECT n.id, v.id, v.generation, {STAT}, v.sha256, n.name,
                    CASE WHEN v.life = 'current' THEN v.due_at END, CASE WHEN v.life = 'trash' THEN v.due_at END,
                    {CONTESTED}, CASE WHEN v.id IS NULL THEN n.name END, n.kind, n.bytes, n.files, n.closed, n.monotonic, n.purge_at
             FROM {tables} LEFT JOIN versions v ON {versions}
             WHERE {condition} AND {key} >= $1 AND ({key} <> $2 OR COALESCE(v.generation, 0) > $3)
               AND (v.id IS NOT NULL OR (n.kind <> 'file' AND {lives}))
             ORDER BY {key}{order} LIMIT {BATCH_FILES}"
        );
        let rows: Vec<(NameId, Option<FileInfo>, Option<CollectionInfo>)> = match to {
            Some(to) => self.all(&sql, (from, start.clone(), to))?,
            None => self.all(&sql, (from, start.clone(), id))?,
        };
        let mut found = Vec::<Listed>::new();
        for (id, file, mut collection) in rows {
            if let Some(it) = collection.as_mut().filter(|it| it.kind == CollectionKind::Container)
            {
                (it.files, it.size) = self.totals_under(id)?;
            }
            found.extend(
                file.map(NameInfo::File)
                    .or(collection.map(NameInfo::Collection))
                    .map(|info| (id, info)),
            );
        }
        // A collection may have members in other scopes.
        found.iter().try_for_each(|it| self.caller.check_scope(it.1.name().scope())).map(|()| found)
    }
}

fn generation(info: &NameInfo) -> i64 {
    if let NameInfo::File(file) = info { file.generation.0 } else { 0 }
}

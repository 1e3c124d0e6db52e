//! Names, copies and folders, a page at a time in the order of their bytes.

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::*;

use super::columns::{Mtime, STAT};
use super::error::not_found;
use super::names::NameId;
use super::{Catalogue, Result, Tx};
use crate::sql::fields;

fields!(FileInfo {
    version: VersionId,
    generation: Generation,
    stat: Stat,
    sha256: Digest,
    name: Name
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

/// A full page has a next one, which starts after its last item's key.
pub(super) fn page<T>(items: Vec<T>, key: impl Fn(&T) -> String) -> Page<T> {
    Page { next: items.get(BATCH_FILES - 1).map(key), items }
}

impl Catalogue {
    pub(crate) fn name(&self, name: &Name) -> Result<NameInfo> {
        self.read(|tx| {
            let id = tx.find_name(name)?.id;
            tx.names_where("n.id = $1", id)?
                .pop()
                .ok_or_else(|| not_found(format!("there is no {name}")))
        })
    }

    /// The names in a scope, the files in a dataset, or one file.
    pub(crate) fn list(&self, selector: &Selector, after: &str) -> Result<Page<NameInfo>> {
        self.read(|tx| tx.list(selector, after))
    }

    /// The copies of one page of [`Self::list`].
    pub(crate) fn copies(&self, selector: &Selector, after: &str) -> Result<Page<CopyInfo>> {
        self.read(|tx| {
            let Page { items, next } = tx.list(selector, after)?;
            let versions =
                items.into_iter().filter_map(NameInfo::into_file).map(|file| file.version);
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
    fn list(&mut self, selector: &Selector, after: &str) -> Result<Page<NameInfo>> {
        let items = match selector {
            Selector::Name(name) => {
                let id = self.find_name(name)?.id;
                self.files_of(id, after)?.into_iter().map(NameInfo::File).collect()
            }
            Selector::Scope(scope) => {
                self.optional::<i64>("SELECT id FROM scopes WHERE name = $1", scope.to_string())?
                    .ok_or_else(|| not_found(format!("there is no scope {scope}")))?;
                // ';' follows ':'.
                let range = (format!("{scope}:").max(after.to_owned()), format!("{scope};"));
                self.names_where("n.name > $1 AND n.name < $2", range)?
            }
        };
        Ok(page(items, |item| item.name().to_string()))
    }

    fn names_where(
        &mut self,
        condition: &str,
        parameters: impl crate::sql::Columns,
    ) -> Result<Vec<NameInfo>> {
        let sql = format!(
            "SELECT v.id, v.generation, {STAT}, v.sha256, n.name, n.name, n.bytes, n.files
             FROM names n LEFT JOIN versions v ON v.id = n.version_id
             WHERE {condition} AND (n.kind = 'dataset' OR n.version_id IS NOT NULL)
             ORDER BY n.name LIMIT {BATCH_FILES}"
        );
        let info = |(file, name, size, files): (Option<FileInfo>, _, _, _)| match file {
            Some(file) => NameInfo::File(file),
            None => {
                NameInfo::Dataset(DatasetInfo { name, kind: CollectionKind::Dataset, size, files })
            }
        };
        Ok(self.all(&sql, parameters)?.into_iter().map(info).collect())
    }

    /// One page of the current versions that a file or a dataset stands for.
    pub(super) fn files_of(&mut self, name: NameId, after: &str) -> Result<Vec<FileInfo>> {
        let select = format!("SELECT v.id, v.generation, {STAT}, v.sha256, n.name");
        let itself = format!(
            "{select} FROM names n JOIN versions v ON v.id = n.version_id WHERE n.id = $1 AND n.name > $2"
        );
        let members = format!(
            "{select} FROM members m JOIN names n ON n.id = m.name_id JOIN versions v ON v.id = n.version_id
             WHERE m.dataset_id = $1 AND m.name > $2 ORDER BY m.name LIMIT {BATCH_FILES}"
        );
        let mut files = self.all(&itself, (name, after.to_owned()))?;
        files.append(&mut self.all(&members, (name, after.to_owned()))?);
        Ok(files)
    }
}

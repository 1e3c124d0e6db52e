//! A list of files that is kept on disk, so that memory does not grow with a dataset.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek};
use std::sync::Mutex;

use anyhow::{Context, Result};
use tapestead_common::wire::FileInfo;
use tapestead_common::worker::lock;

const TROUBLE: &str = "cannot keep a list in the temporary folder";

#[derive(Default)]
pub(super) struct Spool(Mutex<Option<BufWriter<File>>>);

impl Spool {
    pub(super) fn push(&self, file: &FileInfo) -> Result<()> {
        let mut slot = lock(&self.0);
        let writer = match &mut *slot {
            Some(writer) => writer,
            empty => empty.insert(BufWriter::new(tempfile::tempfile().context(TROUBLE)?)),
        };
        serde_json::to_writer(writer, file).context(TROUBLE)
    }

    pub(super) fn drain(&self) -> Result<impl Iterator<Item = Result<FileInfo>> + Send> {
        let rewound = lock(&self.0).take().map(|writer| {
            let mut file = writer.into_inner()?;
            file.rewind().map(|()| BufReader::new(file))
        });
        let lists = rewound.transpose().context(TROUBLE)?.into_iter();
        Ok(lists
            .flat_map(|list| serde_json::Deserializer::from_reader(list).into_iter())
            .map(|file| file.context(TROUBLE)))
    }
}

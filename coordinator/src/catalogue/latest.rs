//! The ends of logs that are otherwise read from their beginnings.

use tapestead_common::RunId;
use tapestead_common::wire::{MountInfo, RunInfo};

use super::{Catalogue, Result};

impl Catalogue {
    /// The id after which `table` has at most `count` rows.
    fn before_latest(&self, table: &str, count: usize) -> Result<i64> {
        let sql = format!("SELECT id FROM {table} ORDER BY id DESC LIMIT 1 OFFSET $1");
        self.read(|tx| Ok(tx.optional(&sql, count)?.unwrap_or(0)))
    }

    /// Oldest first.
    pub(crate) fn latest_mounts(&self, count: usize) -> Result<Vec<MountInfo>> {
        Ok(self.mount_log(None, None, self.before_latest("mount_log", count)?)?.items)
    }

    /// Oldest first.
    pub(crate) fn latest_runs(&self, count: usize) -> Result<Vec<RunInfo>> {
        Ok(self.runs(RunId(self.before_latest("runs", count)?))?.items)
    }
}

//! What a drive tells of itself and of its tape. None of it can fail a mount; a deferred error or a
//! unit attention that one of these queries meets is kept by the device for the next write.

use std::ops::RangeInclusive;

use tapestead_common::alert::{Alert, Blames};
use tapestead_common::wire::{ErrorCounts, Feature, MountStatistics};
use tapestead_planner::reading_order;

use super::TapeDrive;
use crate::format::label::Label;
use crate::scsi::attributes::{self, Attributes};
use crate::scsi::logs::{self, LogPage, Space};

impl TapeDrive {
    fn log_page(&mut self, page: u8) -> Option<LogPage> {
        self.device.log_page(page).ok()?
    }

    fn error_counts(&mut self) -> [Option<ErrorCounts>; 2] {
        [logs::WRITE_ERRORS, logs::READ_ERRORS].map(|page| self.log_page(page)?.error_counts())
    }

    fn attributes(&mut self) -> Option<Attributes> {
        let attributes = self.device.attributes().ok()?;
        self.note(Feature::CartridgeMemory, attributes.is_some());
        attributes
    }

    pub(super) fn begin_counting(&mut self) {
        let [write_errors, read_errors] = self.error_counts();
        self.counted = MountStatistics { write_errors, read_errors, ..MountStatistics::default() };
        self.collect_alerts();
        if let Ok(limit) = self.device.access_order_limit() {
            self.tape.access_order_limit = limit;
            self.note(Feature::AccessOrder, limit.is_some());
        }
        self.wrap_ends();
    }

    pub(crate) fn collect_alerts(&mut self) {
        if let Ok(page) = self.device.log_page(logs::TAPE_ALERT) {
            self.note(Feature::TapeAlert, page.is_some());
            self.alerts.extend(page.iter().flat_map(LogPage::alerts));
        }
    }

    /// For when a tape has left: what the drive has raised about it is not the next one's fault.
    pub(crate) fn forget_tape_alerts(&mut self) {
        self.collect_alerts();
        self.alerts.retain(|alert| matches!(alert.blames(), Blames::Drive | Blames::Dirt));
    }

    pub(crate) fn take_alerts(&mut self) -> Vec<Alert> {
        std::mem::take(&mut self.alerts).into_iter().collect()
    }

    /// What the cartridge says of its room, if it does.
    pub(crate) fn space(&mut self) -> Option<Space> {
        let from_memory = self.attributes().and_then(|attributes| attributes.space());
        from_memory
            .or_else(|| self.log_page(logs::VOLUME_STATISTICS)?.volume_space())
            .or_else(|| self.log_page(logs::TAPE_CAPACITY)?.tape_space())
    }

    /// Since the load, but for the alerts. Ask before the tape is ejected.
    pub(crate) fn statistics(&mut self) -> MountStatistics {
        let since = |now: Option<ErrorCounts>, then: Option<ErrorCounts>| {
            let (now, then) = now.zip(then)?;
            Some(ErrorCounts {
                corrected: now.corrected.saturating_sub(then.corrected),
                uncorrected: now.uncorrected.saturating_sub(then.uncorrected),
            })
        };
        let ([writes, reads], space, memory) =
            (self.error_counts(), self.space(), self.attributes().unwrap_or_default());
        self.collect_alerts();
        let counted = std::mem::take(&mut self.counted);
        MountStatistics {
            write_errors: since(writes, counted.write_errors),
            read_errors: since(reads, counted.read_errors),
            capacity_bytes: space.map(|space| space.capacity_bytes),
            remaining_bytes: space.map(|space| space.remaining_bytes),
            cartridge_serial: memory.text(attributes::SERIAL),
            load_count: memory.number(attributes::LOAD_COUNT),
            ..counted
        }
    }

    /// For the tools of libraries, which read the chip without loading the tape.
    pub(crate) fn write_cartridge_memory(&mut self, label: &Label) {
        if let Err(error) = self
            .device
            .write_attributes(&attributes::of_label(label.barcode.as_str(), label.pool.as_str()))
        {
            tracing::debug!("the memory of {} keeps no label: {error}", label.barcode);
        }
    }

    fn wrap_ends(&mut self) -> Option<Vec<u64>> {
        let ends = self.device.wrap_ends().ok()?;
        self.note(Feature::WrapPositions, ends.is_some());
        ends
    }

    /// The indices of ascending ranges of blocks, in the order in which to read them: the drive's
    /// own, else one reckoned from its wraps, else as they are.
    pub(crate) fn reading_order(&mut self, extents: &[RangeInclusive<u64>]) -> Vec<usize> {
        if extents.len() < 2 {
            return (0..extents.len()).collect();
        }
        let recommended = self.tape.access_order_limit.and_then(|limit| {
            let mut all = Vec::new();
            for part in extents.chunks(limit) {
                let before = all.len();
                all.extend(
                    self.device.access_order(part).ok()??.into_iter().map(|index| before + index),
                );
            }
            Some(all)
        });
        let here = self.position.map_or(0, |position| position.block);
        let reckoned = || {
            self.wrap_ends()
                .filter(|ends| ends.len() > 1)
                .map(|ends| reading_order(here, extents, &ends))
        };
        recommended.or_else(reckoned).unwrap_or_else(|| (0..extents.len()).collect())
    }
}

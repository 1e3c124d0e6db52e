//! Getting to a position, and making sure of it.

use tapestead_common::tape::Position;

use super::{Answer, BEGINNING, Result, TapeDrive, TapeError};
use crate::scsi::commands::{self, Command, LONGEST_SPACE};
use crate::scsi::{Data, Done, Key};

impl TapeDrive {
    /// Compares our count with the drive's, where it keeps one. This is what finds a tape that
    /// another program has moved.
    pub(crate) fn check_position(&mut self) -> Result<()> {
        let expected = self.position.take().ok_or(TapeError::Lost)?;
        let found = self.device.read_position()?;
        if let Some(disturbance) = self.device.take_disturbance() {
            return Err(disturbance.into());
        }
        if found.contradicts(expected) {
            return Err(TapeError::Misplaced { expected, found });
        }
        self.position = Some(expected);
        Ok(())
    }

    /// Goes to a block of the tape file that begins at `start`.
    pub(crate) fn seek(&mut self, start: Position, block: u64) -> Result<()> {
        let target = Position { file: start.file, block };
        if self.position == Some(target) {
            return Ok(());
        }
        if target == BEGINNING {
            return self.rewind();
        }
        if self.can_locate {
            let before = self.position.take();
            match self.device.send(&commands::locate(block), Data::None) {
                Err(error) if error.key() == Some(Key::ILLEGAL_REQUEST) => {
                    (self.can_locate, self.position) = (false, before)
                }
                result => self.position = Some(arrived(result, block).map(|()| target)?),
            }
        }
        if !self.can_locate {
            self.space_to(start, block)?;
        }
        self.check_position()
    }

    pub(crate) fn rewind(&mut self) -> Result<()> {
        self.position = None;
        rewound(self.device.send(&commands::rewind(), Data::None))?;
        self.position = Some(BEGINNING);
        Ok(())
    }

    /// Goes to a tape file whose first block is not known. Says whether the tape has that file.
    pub(crate) fn find_file(&mut self, file: u64) -> Result<bool> {
        self.rewind()?;
        match self.space_over(commands::space_filemarks, file, BEGINNING) {
            Err(TapeError::EndsEarly(_)) => return Ok(false),
            result => result?,
        }
        self.position = self.device.read_position()?.block.map(|block| Position { file, block });
        self.position().map(|_| true)
    }

    /// Only forwards, on which all drives agree.
    fn space_to(&mut self, start: Position, block: u64) -> Result<()> {
        if self.position.is_none_or(|here| here.block > block) {
            self.rewind()?;
        }
        let here = self.position()?;
        if here.file < start.file {
            self.space_over(commands::space_filemarks, start.file - here.file, start)?;
        }
        let here = self.position()?;
        self.space_over(
            commands::space_blocks,
            block.saturating_sub(here.block),
            Position { file: start.file, block },
        )
    }

    fn space_over(
        &mut self,
        command: fn(u64) -> Command,
        mut count: u64,
        target: Position,
    ) -> Result<()> {
        while count > 0 {
            let step = count.min(LONGEST_SPACE);
            arrived(self.advance(&command(step), Data::None)?.1, target.block)?;
            self.position = Some(target);
            count -= step;
        }
        Ok(())
    }
}

/// Some drives call even the beginning of a new tape blank.
pub(super) fn rewound(answer: Answer) -> Result<()> {
    match answer {
        Err(error) if error.key() != Some(Key::BLANK_CHECK) => Err(error.into()),
        _ => Ok(()),
    }
}

fn arrived(result: Answer, block: u64) -> Result<()> {
    match result {
        Ok(Done { remark: Some(sense), .. }) if sense.filemark || sense.code == (0x00, 0x05) => {
            Err(TapeError::EndsEarly(block))
        }
        Err(error) if error.key() == Some(Key::BLANK_CHECK) => Err(TapeError::EndsEarly(block)),
        result => Ok(result.map(drop)?),
    }
}

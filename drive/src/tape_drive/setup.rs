//! Getting a drive ready for a mount, and leaving it as other software expects to find it.
//! Keys, block protection and reservations outlive a process, so none is taken on trust.

use std::time::Duration;

use tapestead_common::alert::Blames;
use tapestead_common::tape::BLOCK_BYTES;
use tapestead_common::wire::Feature;
use tapestead_common::{Barcode, Digest, Media};

use super::{BEGINNING, CRC_BYTES, Result, TapeDrive, TapeError};
use crate::scsi::bytes::Fields;
use crate::scsi::commands::{self, LOAD_SECONDS};
use crate::scsi::encryption::KEY_BYTES;
use crate::scsi::inquiry::Identity;
use crate::scsi::{Data, Device, Key, ScsiError, if_supported, mode};

/// How long after the robot's move a drive may still say that it is empty.
const ARRIVAL: Duration = Duration::from_secs(120);
const LOAD: Duration = Duration::from_secs(LOAD_SECONDS);
/// How often setting up starts again because the drive was reset in the middle.
const SETUPS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// To read, or to write from the beginning.
    Plain,
    /// The drive itself is to refuse any write that is not at the end of the data.
    Append,
}

/// What holds for the tape that is loaded.
#[derive(Default)]
pub(super) struct Loaded {
    pub protected: bool,
    pub early_warning: bool,
    pub access_order_limit: Option<usize>,
    write_protected: bool,
    worm: bool,
    media: Option<Media>,
    algorithm: Option<u8>,
}

fn not_ready(error: &ScsiError) -> Option<(u8, u8)> {
    error.sense().filter(|sense| sense.key == Key::NOT_READY).map(|sense| sense.code)
}

/// Loading, calibrating, or being cleaned.
fn is_working(error: &ScsiError) -> bool {
    matches!(not_ready(error), Some((0x04, 0x01 | 0x07) | (0x30, 0x03)))
}

impl TapeDrive {
    /// `owner` is the name under which the drive is reserved.
    pub(crate) fn new(mut device: Device, identity: Identity, owner: &str) -> Result<Self> {
        let drive_limit = device.largest_block().ok().flatten().unwrap_or(usize::MAX);
        for (who, limit) in [
            ("this host's adapter or sg buffer", device.largest_transfer()),
            ("the drive", drive_limit),
        ] {
            if limit < BLOCK_BYTES + CRC_BYTES {
                return Err(TapeError::TransferLimit(who, limit));
            }
        }
        let reservation_key = Digest::of(owner.as_bytes()).0.number(0, 8).unwrap_or(0) | 1;
        let (features, position, tape, protected_block, alerts, counted) = Default::default();
        let (generation, can_locate, miscounts) = (identity.generation(), true, false);
        let mut drive = Self {
            device,
            identity,
            generation,
            features,
            reservation_key,
            can_locate,
            miscounts,
            position,
            tape,
            protected_block,
            alerts,
            counted,
        };
        // Each load asks again, so a drive that cannot answer now loses nothing.
        drop(drive.probe());
        Ok(drive)
    }

    /// Whether the path to the drive has gone, and another must be looked for.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.device.is_cut_off()
    }

    pub(crate) fn reconnect(&mut self, device: Device) {
        self.device = device;
    }

    pub(super) fn note(&mut self, feature: Feature, present: bool) -> bool {
        let (features, serial) = (&mut self.features, &self.identity.serial);
        let (yes, no) = if present {
            (&mut features.present, &mut features.absent)
        } else {
            (&mut features.absent, &mut features.present)
        };
        no.remove(&feature);
        if yes.insert(feature) && !present {
            tracing::info!("drive {serial} works without {feature}");
        }
        present
    }

    /// What can be asked with no tape.
    fn probe(&mut self) -> Result<()> {
        let timeouts = self.device.adopt_timeouts()?;
        self.note(Feature::Timeouts, timeouts);
        let reservations = self.device.reservation_holder()?.is_some();
        self.note(Feature::Reservation, reservations);
        Ok(())
    }

    /// Whether a tape is in, or on its way in.
    pub(crate) fn has_tape(&mut self) -> Result<bool> {
        match self.device.test_ready() {
            // One that it cannot load is in it all the same.
            Err(error) if error.key() == Some(Key::MEDIUM_ERROR) => Ok(true),
            Err(error) => not_ready(&error).map(|code| code == (0x04, 0x01)).ok_or(error.into()),
            Ok(()) => Ok(true),
        }
    }

    /// Waits for a load or a cleaning to end. Says whether there was a cleaning.
    pub(crate) fn wait_until_still(&mut self) -> bool {
        self.watch(Duration::ZERO)
    }

    /// Likewise, for a cleaning cartridge that the drive may not have noticed yet.
    pub(crate) fn wait_for_cleaning(&mut self) -> bool {
        self.watch(ARRIVAL)
    }

    fn watch(&mut self, start_within: Duration) -> bool {
        let cleaning = std::cell::Cell::new(false);
        drop(self.device.persist(LOAD, Device::test_ready, |error, waited| {
            cleaning.set(cleaning.get() || not_ready(error) == Some((0x30, 0x03)));
            is_working(error) || (!cleaning.get() && waited < start_within)
        }));
        cleaning.get()
    }

    fn reserve(&mut self) -> Result<()> {
        let reserved = self.device.reserve(self.reservation_key)?;
        self.note(Feature::Reservation, reserved);
        Ok(())
    }

    /// Waits for the tape that was just put in, and goes to its beginning.
    pub(crate) fn load(&mut self, intent: Intent) -> Result<()> {
        self.position = None;
        self.probe()?;
        self.reserve()?;
        let attempt = |device: &mut Device| match device.test_ready() {
            Err(error) if not_ready(&error) == Some((0x04, 0x02)) => {
                device.insist(&commands::load(), Data::None).and_then(|_| device.test_ready())
            }
            result => result,
        };
        self.device.persist(LOAD, attempt, |error, waited| {
            is_working(error) || (not_ready(error).is_some() && waited < ARRIVAL)
        })?;
        // Up to here, unit attentions are expected. One that comes later may have undone a setting.
        let mut disturbance = self.device.take_disturbance();
        for _ in 0..SETUPS {
            self.set_up(intent)?;
            disturbance = self.device.take_disturbance();
            if disturbance.is_none() {
                self.position = Some(BEGINNING);
                break;
            }
        }
        disturbance.map_or(Ok(()), |disturbance| Err(disturbance.into()))
    }

    fn set_up(&mut self, intent: Intent) -> Result<()> {
        self.reserve()?;
        self.tape = Loaded::default();
        super::motion::rewound(self.device.insist(&commands::rewind(), Data::None))?;
        if let Some(mode) = self.device.mode(mode::DEVICE_CONFIGURATION)? {
            (self.tape.write_protected, self.tape.media) =
                (mode.is_write_protected(), mode.density().and_then(Media::of_density));
            let streaming = mode.clone().streaming();
            if streaming != mode {
                if_supported(self.device.set_mode(streaming))?;
            }
        }
        self.tape.worm = self
            .device
            .mode(mode::MEDIUM_CONFIGURATION)?
            .is_some_and(|mode| mode.page.flag(2, 0x01));
        self.tape.algorithm = self.device.encryption_algorithm()?;
        self.note(Feature::Encryption, self.tape.algorithm.is_some());
        self.clear_key()?;
        // Before LTO-7 there is only Reed-Solomon, though a drive may say yes to anything.
        self.tape.protected = self.generation.is_none_or(|it| it >= 7)
            && self.device.switch(&mode::BLOCK_PROTECTION, true)?;
        self.note(Feature::BlockProtection, self.tape.protected);
        if intent == Intent::Append {
            let guarded = self.device.switch(&mode::APPEND_ONLY, true)?;
            self.note(Feature::AppendOnly, guarded);
        }
        self.begin_counting();
        Ok(())
    }

    /// From now on blocks are written encrypted, and read whether they are or not.
    pub(crate) fn set_key(&mut self, key: &[u8; KEY_BYTES]) -> Result<()> {
        Ok(self.device.set_key(self.tape.algorithm.ok_or(TapeError::NoEncryption)?, Some(key))?)
    }

    fn clear_key(&mut self) -> Result<()> {
        if self.device.encryption_modes()? != [0; 2] {
            self.device.set_key(self.tape.algorithm.unwrap_or(1), None)?;
        }
        Ok(())
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        let grave = self.alerts.iter().find(|it| {
            matches!(it.blames(), Blames::Drive | Blames::DamagedTape | Blames::WornTape)
        });
        match self.tape.media.filter(|media| !media.is_written_by(self.generation)) {
            _ if self.tape.write_protected => Err(TapeError::WriteProtected),
            Some(media) => Err(TapeError::Generation(media)),
            None => grave.map_or(Ok(()), |&alert| Err(TapeError::Alert(alert))),
        }
    }

    /// Lets the next write, at the beginning, take the place of all that the tape holds.
    pub(crate) fn prepare_overwrite(&mut self, barcode: &Barcode) -> Result<()> {
        // tgt calls every tape WORM. Where the barcode disagrees, the drive can still refuse the write.
        if self.tape.worm && (barcode.is_worm() || Media::of_barcode(barcode).is_none()) {
            return Err(TapeError::Worm);
        }
        self.rewind()?;
        // Formatting makes an LTO-9 tape calibrate again, so only one with partitions gets it.
        if self.device.mode(mode::PARTITIONS)?.is_some_and(|mode| mode.page.number(3, 1) > Some(0))
        {
            if_supported(self.device.send(&commands::allow_format(), Data::None))?;
            self.device.send(&commands::format(), Data::None)?;
        }
        if_supported(self.device.send(&commands::allow_overwrite_of_beginning(), Data::None))?;
        Ok(())
    }

    /// Clears the key and the modes, ejects the tape if told to, and lets other hosts at the drive.
    /// It is also the cure for whatever a crash has left.
    pub(crate) fn finish(&mut self, eject: bool) -> Result<()> {
        self.position = None;
        // A deferred error is an earlier command's, whose data nobody counts on any more.
        drop(self.device.test_ready());
        self.reserve()?;
        self.wait_until_still();
        // A drive with no usable tape has dropped its key, and may not be asked about it.
        let cleared = if self.device.test_ready().is_ok() { self.clear_key() } else { Ok(()) };
        self.tape.protected = false;
        let unprotected = self.device.switch(&mode::BLOCK_PROTECTION, false);
        if eject {
            if_supported(self.device.insist(&commands::allow_removal(), Data::None))?;
            match self.device.insist(&commands::unload(), Data::None) {
                Err(error) if not_ready(&error).is_none() => return Err(error.into()),
                _ => {}
            }
            // Some drives leave it on until they are reset, which harms no reader.
            drop(self.device.switch(&mode::APPEND_ONLY, false));
        }
        self.collect_alerts();
        if self.features.present.contains(&Feature::Reservation) {
            self.device.release(self.reservation_key)?;
        }
        cleared.and(unprotected.map(drop).map_err(Into::into))
    }

    /// Takes the reservation from whichever host has it, and gives it up. Says whether one had.
    pub(crate) fn break_reservation(&mut self) -> Result<bool> {
        let Some(holder) = self.device.reservation_holder()?.flatten() else { return Ok(false) };
        self.device.take_over(self.reservation_key, Some(holder))?;
        Ok(self.device.release(self.reservation_key).map(|()| true)?)
    }
}

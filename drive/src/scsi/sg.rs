//! Linux's SCSI generic driver: `/dev/sg*` and its SG_IO call.

use std::ffi::{c_int, c_void};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::stat::{major, minor, stat};

use super::inquiry::{CHANGER, TAPE_DRIVE};
use super::{Bus, CHECK_CONDITION, Completion, Data, GOOD, RESERVATION_CONFLICT, Transport};

const SYSFS: &str = "/sys/class/scsi_generic";
/// Without a reserved buffer each transfer needs fresh kernel memory, and can fail in mid-tape.
const RESERVED_BYTES: c_int = 1 << 20;
const SENSE_BYTES: u8 = 252;

const NO_TRANSFER: c_int = -1;
const TO_DEVICE: c_int = -2;
const FROM_DEVICE: c_int = -3;
/// In `driver_status`. It says only that there is sense.
const DRIVER_SENSE: u16 = 0x08;

/// `struct sg_io_hdr` of `<scsi/sg.h>`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: u32,
    dxferp: *mut c_void,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: u32,
    flags: u32,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: u32,
    info: u32,
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Header>() == 88);

mod calls {
    use super::{Header, c_int};

    nix::ioctl_read_bad!(get_version, 0x2282, c_int);
    nix::ioctl_write_ptr_bad!(set_reserved_size, 0x2275, c_int);
    nix::ioctl_read_bad!(get_reserved_size, 0x2272, c_int);
    nix::ioctl_read_bad!(get_largest_transfer, 0x1267, c_int);
    nix::ioctl_readwrite_bad!(sg_io, 0x2285, Header);
}

pub(crate) struct HostBus;

impl Bus for HostBus {
    fn scan(&self) -> io::Result<Vec<String>> {
        let entries = match fs::read_dir(SYSFS) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let is_ours = |entry: &fs::DirEntry| {
            let kind = fs::read_to_string(entry.path().join("device/type")).unwrap_or_default();
            matches!(kind.trim().parse(), Ok(TAPE_DRIVE | CHANGER))
        };
        let mut paths: Vec<_> = entries
            .flatten()
            .filter(is_ours)
            .map(|it| format!("/dev/{}", it.file_name().display()))
            .collect();
        paths.sort_by_key(|path| (path.len(), path.clone()));
        Ok(paths)
    }

    fn target(&self, path: &str) -> Option<String> {
        let node = stat(path).ok()?.st_rdev;
        // Such as `../../../2:0:1:0`: host, channel, target and unit.
        let address =
            fs::read_link(format!("/sys/dev/char/{}:{}/device", major(node), minor(node))).ok()?;
        Some(address.file_name()?.to_str()?.rsplit_once(':')?.0.to_owned())
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn Transport>> {
        Ok(Box::new(Sg::open(path)?))
    }
}

struct Sg {
    file: File,
    largest_transfer: usize,
}

impl Sg {
    fn open(path: &str) -> io::Result<Self> {
        // Opening and closing /dev/st0 by mistake would rewind a tape, so look before opening.
        const SG_MAJOR: u64 = 21;
        if major(stat(path)?.st_rdev) != SG_MAJOR {
            return Err(io::Error::other(
                "it is not a SCSI generic device such as /dev/sg3; see `lsscsi -g`",
            ));
        }
        // Non-blocking, so that a device that is in use is an error and not a hang.
        let flags = OFlag::O_EXCL | OFlag::O_NONBLOCK;
        let file = File::options().read(true).write(true).custom_flags(flags.bits()).open(path)?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
        let (fd, mut version, mut reserved, mut largest) = (file.as_raw_fd(), 0, 0, 0);
        #[expect(unsafe_code, reason = "system calls")]
        // SAFETY: the descriptor is open, and each call reads or writes one `int` that outlives it.
        unsafe {
            calls::get_version(fd, &raw mut version)?;
            calls::set_reserved_size(fd, &RESERVED_BYTES)?;
            // The driver grants less without saying so.
            calls::get_reserved_size(fd, &raw mut reserved)?;
            calls::get_largest_transfer(fd, &raw mut largest)?;
        }
        Ok(Self { file, largest_transfer: reserved.min(largest).try_into().unwrap_or(0) })
    }
}

impl Transport for Sg {
    fn execute(
        &mut self,
        block: &[u8],
        data: Data<'_>,
        timeout: Duration,
    ) -> io::Result<Completion> {
        let (dxfer_direction, dxferp, length) = match data {
            Data::None => (NO_TRANSFER, std::ptr::null_mut(), 0),
            Data::In(buffer) => (FROM_DEVICE, buffer.as_mut_ptr().cast(), buffer.len()),
            Data::Out(bytes) => (TO_DEVICE, bytes.as_ptr().cast_mut().cast(), bytes.len()),
        };
        let mut sense = [0; SENSE_BYTES as usize];
        let mut header = Header {
            interface_id: b'S'.into(),
            dxfer_direction,
            cmd_len: block.len().try_into().map_err(io::Error::other)?,
            mx_sb_len: SENSE_BYTES,
            iovec_count: 0,
            dxfer_len: length.try_into().map_err(io::Error::other)?,
            dxferp,
            cmdp: block.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: timeout.as_millis().min(i32::MAX as u128) as u32,
            flags: 0,
            pack_id: 0,
            usr_ptr: std::ptr::null_mut(),
            status: 0,
            masked_status: 0,
            msg_status: 0,
            sb_len_wr: 0,
            host_status: 0,
            driver_status: 0,
            resid: 0,
            duration: 0,
            info: 0,
        };
        // A signal would leave the command running and have the call restarted: one WRITE, sent twice.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        #[expect(unsafe_code, reason = "a system call")]
        // SAFETY: the header's pointers are valid for the lengths beside them until the call returns,
        // and the kernel writes through `dxferp` only for `FROM_DEVICE`, where it is a `&mut`.
        let result = unsafe { calls::sg_io(self.file.as_raw_fd(), &raw mut header) };
        mask.thread_set_mask()?;
        result?;

        let sense = sense[..usize::from(header.sb_len_wr.min(SENSE_BYTES))].to_vec();
        check_path(header.status, !sense.is_empty(), header.host_status, header.driver_status)?;
        let moved_bytes = length.saturating_sub(header.resid.try_into().unwrap_or(0));
        Ok(Completion { status: header.status, sense, moved_bytes })
    }

    fn largest_transfer(&self) -> usize {
        self.largest_transfer
    }
}

/// Fails unless the status is the device's own. Some adapters flag an error of theirs beside it.
fn check_path(status: u8, has_sense: bool, host_status: u16, driver_status: u16) -> io::Result<()> {
    let (kind, what) = match host_status {
        _ if status == RESERVATION_CONFLICT || (status == CHECK_CONDITION && has_sense) => {
            return Ok(());
        }
        0x00 if driver_status & 0x0F & !DRIVER_SENSE == 0 || status != GOOD => return Ok(()),
        0x01 | 0x04 | 0x0E | 0x0F => {
            (io::ErrorKind::NotConnected, "the path to the device is lost")
        }
        0x03 => (io::ErrorKind::TimedOut, "it timed out"),
        0x08 => (io::ErrorKind::ConnectionReset, "the bus was reset"),
        _ => (io::ErrorKind::Other, "the host adapter failed"),
    };
    Err(io::Error::new(
        kind,
        format!("{what} (host status {host_status:02X}h, driver status {driver_status:02X}h)"),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_status_counts_only_if_adapter_and_driver_agree() {
        let kind = |status, sense, host, driver| {
            check_path(status, sense, host, driver).err().map(|it| it.kind())
        };
        assert_eq!(kind(GOOD, false, 0, 0), None);
        assert_eq!(kind(CHECK_CONDITION, true, 0x07, DRIVER_SENSE), None);
        assert_eq!(kind(GOOD, false, 0x03, 0), Some(io::ErrorKind::TimedOut));
        assert_eq!(kind(GOOD, false, 0x0F, 0), Some(io::ErrorKind::NotConnected));
        assert_eq!(kind(GOOD, false, 0, 0x06), Some(io::ErrorKind::Other));
    }

    #[test]
    fn what_is_not_a_generic_device_is_not_opened() {
        assert!(
            Sg::open("/dev/null").err().unwrap().to_string().contains("not a SCSI generic device")
        );
    }
}

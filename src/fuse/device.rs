//! The devices that a mount rests on: `/dev/fuse`, and a loop device for the type `fuseblk`.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Dev, MemfdFlags, StatxFlags};

const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Another program may take a free loop device first.
const LOOP_TRIES: usize = 64;

fn open(path: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).open(path);
    file.map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))
}

/// A new connection to the kernel, and the options that give it to a mount.
pub fn open_fuse() -> io::Result<(File, Vec<(&'static str, String)>)> {
    let fuse = open("/dev/fuse")?;
    let options = vec![
        ("fd", fuse.as_raw_fd().to_string()),
        ("rootmode", format!("{:o}", libc::S_IFDIR)),
        ("user_id", rustix::process::getuid().as_raw().to_string()),
        ("group_id", rustix::process::getgid().as_raw().to_string()),
    ];
    Ok((fuse, options))
}

/// The device number of the filesystem that a path shows. That filesystem is not asked, so it
/// may be hung or dead.
pub fn device_at(path: &Path) -> io::Result<Dev> {
    let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
    let stat = rustix::fs::statx(CWD, path, flags, StatxFlags::empty())?;
    Ok(rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor))
}

/// Whether a descriptor has this event of `poll(2)` now.
pub fn has_event(fd: RawFd, event: libc::c_short) -> bool {
    let mut poll = libc::pollfd {
        fd,
        events: event,
        revents: 0,
    };
    // SAFETY: the pointer is to one `pollfd`, which outlives the call.
    unsafe { libc::poll(&mut poll, 1, 0) };
    poll.revents & event != 0
}

/// Whether the kernel passes `sync(2)` and `syncfs(2)` to a `fuseblk` mount.
pub fn kernel_passes_syncfs() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    numbers
        .map_while(|number| number.parse::<u32>().ok())
        .ge([6, 18])
}

/// An empty block device in memory, which nothing reads or writes. The kernel removes the
/// device once it is neither open nor mounted, so a crash leaves nothing behind.
pub struct LoopDevice {
    pub path: String,
    _open: File,
}

/// The kernel's `struct loop_config`, with names for the fields that are used.
#[repr(C, align(8))]
struct LoopConfig {
    fd: RawFd,
    before_flags: [u32; 14],
    flags: u32,
    after_flags: [u32; 60],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

impl LoopDevice {
    pub fn new() -> io::Result<LoopDevice> {
        let memory = File::from(rustix::fs::memfd_create("frfs", MemfdFlags::CLOEXEC)?);
        memory.set_len(1 << 20)?;
        let config = LoopConfig {
            fd: memory.as_raw_fd(),
            before_flags: [0; _],
            flags: LO_FLAGS_AUTOCLEAR,
            after_flags: [0; _],
        };
        let control = open("/dev/loop-control")?;
        for _ in 0..LOOP_TRIES {
            // SAFETY: this request takes no argument.
            let number = unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) };
            if number < 0 {
                break;
            }
            let path = format!("/dev/loop{number}");
            let device = open(&path)?;
            // SAFETY: the kernel only reads `config`, which has the layout that it expects.
            if unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &config) } == 0 {
                return Ok(LoopDevice {
                    path,
                    _open: device,
                });
            }
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::ResourceBusy {
                return Err(error);
            }
        }
        Err(io::Error::other("no loop device is free"))
    }
}

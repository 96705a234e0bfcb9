//! Small reads on the caller's own thread, through io_uring, so that it can stop waiting.
//!
//! Handing a read to a disk's thread and back costs more than a fast disk takes to answer.

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use io_uring::{IoUring, opcode, types};

use super::{Buf, QUICK_READ_BYTES, Quick};

/// A read that takes longer is left to the disk's threads, which know what a timeout means.
const PATIENCE: Duration = Duration::from_millis(100);

struct Ring {
    uring: IoUring,
    /// The kernel's while a read is in flight, and then never freed.
    buf: Buf,
    /// The file being read, which keeps its descriptor from being reused.
    in_flight: Option<Arc<File>>,
}

thread_local! {
    /// `None` where io_uring is absent or forbidden.
    static RING: RefCell<Option<Ring>> = RefCell::new(Ring::new());
}

/// Reads `len` bytes and shows them to `take`, or gives up.
pub fn read(file: Arc<File>, offset: u64, len: usize, take: &mut dyn FnMut(&[u8])) -> Quick {
    let read = |ring: &mut Option<Ring>| {
        let ring = ring.as_mut()?;
        match ring.read(file, offset, len)? {
            result if result == -libc::EIO => Some(Quick::Failed),
            result if result == len as i32 => {
                take(&ring.buf[..len]);
                Some(Quick::Read)
            }
            _ => None,
        }
    };
    RING.with_borrow_mut(read).unwrap_or(Quick::Unavailable)
}

impl Ring {
    fn new() -> Option<Ring> {
        // Completions then wait for this thread, and interrupt no other work. Before Linux 6.1 they cannot.
        let deferring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .build(2);
        let uring = deferring.or_else(|_| IoUring::new(2)).ok();
        let uring = uring.filter(|uring| uring.params().is_feature_ext_arg())?;
        Some(Ring {
            uring,
            buf: Buf::scratch(QUICK_READ_BYTES),
            in_flight: None,
        })
    }

    /// Submits what is queued, and waits for the result of the read that is in flight.
    fn reap(&mut self, patience: Duration) -> Option<i32> {
        let patience = patience.into();
        let _ = (self.uring.submitter())
            .submit_with_args(1, &types::SubmitArgs::new().timespec(&patience));
        let result = self.uring.completion().next()?.result();
        self.in_flight = None;
        Some(result)
    }

    /// Reads into `buf`, and returns the kernel's result if it comes in time.
    fn read(&mut self, file: Arc<File>, offset: u64, len: usize) -> Option<i32> {
        if self.in_flight.is_some() {
            self.reap(Duration::ZERO)?;
        }
        let buf = self.buf.get_mut(..len)?.as_mut_ptr();
        let entry = opcode::Read::new(types::Fd(file.as_raw_fd()), buf, len as u32);
        // SAFETY: the buffer has `len` bytes. It is neither touched nor freed, and the file stays
        // open, until `reap` has seen the completion.
        unsafe { self.uring.submission().push(&entry.offset(offset).build()) }.ok()?;
        self.in_flight = Some(file);
        self.reap(PATIENCE)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if self.in_flight.is_some() {
            std::mem::forget(std::mem::replace(&mut self.buf, Buf::scratch(0)));
        }
    }
}

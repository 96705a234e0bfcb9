//! Hearing of `sync(2)`.
//!
//! The kernel passes that call to `fuseblk` mounts only. The sentinel is such a mount. It has no
//! files and no mount point, and lives as long as its descriptor.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use fuser::{Filesystem, INodeNo, ReplyEmpty, Request, Session, SessionACL};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::convert::errno;
use super::device::{LoopDevice, kernel_passes_syncfs, open_fuse};
use super::server::Server;

pub struct Sentinel {
    _mount: OwnedFd,
}

struct Listener(Arc<Server>);

impl Filesystem for Listener {
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        match self.0.sync_everything() {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }
}

impl Sentinel {
    pub fn post(server: Arc<Server>) -> io::Result<Sentinel> {
        if !kernel_passes_syncfs() {
            return Err(io::Error::other("that needs Linux 6.18"));
        }
        let device = LoopDevice::new()?;
        // The end of a mount waits for its daemon. So on an error the connection must be closed
        // before these two, which are therefore declared first.
        let context = mount::fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
        let mounted;
        let (fuse, mut options) = open_fuse()?;
        options.push(("source", device.path.clone()));
        for (key, value) in options {
            mount::fsconfig_set_string(&context, key, value)?;
        }
        mount::fsconfig_create(&context)?;
        mounted = mount::fsmount(
            &context,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::empty(),
        )?;
        let (listener, config) = (Listener(server), fuser::Config::default());
        let session = Session::from_fd(listener, fuse.into(), SessionACL::All, config)?;
        std::thread::spawn(move || session.run());
        Ok(Sentinel { _mount: mounted })
    }
}

//! Mounting, and the life of the connection to the kernel.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{Session, SessionACL};
use parking_lot::Mutex;

use super::Options;
use super::device::{LoopDevice, device_at, has_event, open_fuse};
use super::handlers::Handlers;
use super::sentinel::Sentinel;
use super::server::Server;
use crate::Fs;

/// The kernel's default of 128 KiB would keep only one disk busy. More than this is no faster.
const READAHEAD_KIB: &str = "2048";

/// It lasts until the last mount of it has gone, in whichever namespace that is.
pub struct Connection {
    server: Arc<Server>,
    fuse: OwnedFd,
    options: Options,
    /// `None` if `fusermount3` did the mounting.
    recipe: Option<Recipe>,
    sentinel: Mutex<Option<Sentinel>>,
}

/// The arguments of `mount(2)`. Given again, they mount the same filesystem again.
struct Recipe {
    source: String,
    kind: &'static str,
    data: CString,
}

impl Recipe {
    fn mount(&self, point: &Path, options: &Options) -> io::Result<()> {
        let (source, data) = (self.source.as_str(), self.data.as_c_str());
        Ok(rustix::mount::mount(
            source,
            point,
            self.kind,
            options.flags(),
            data,
        )?)
    }
}

/// Mounts without a helper, as only root may.
fn mount_directly(point: &Path, options: &Options) -> io::Result<(OwnedFd, Recipe)> {
    let device = options.syncfs().then(LoopDevice::new).transpose()?;
    let (fuse, pairs) = open_fuse()?;
    let pairs = pairs.iter().map(|(key, value)| format!("{key}={value}"));
    let data: Vec<_> = pairs.chain(options.for_kernel()).collect();
    let (source, kind) = match &device {
        Some(device) => (device.path.clone(), "fuseblk.frfs"),
        None => (options.source().to_owned(), "fuse.frfs"),
    };
    let recipe = Recipe {
        source,
        kind,
        data: CString::new(data.join(","))?,
    };
    recipe.mount(point, options)?;
    Ok((fuse.into(), recipe))
}

impl Connection {
    /// Mounts `fs`, and serves it from threads of its own. `ended` is called when the last mount
    /// has gone.
    pub fn mount(
        fs: Arc<Fs>,
        point: &Path,
        options: &Options,
        ended: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Connection> {
        let (slot, config) = (Arc::new(OnceLock::new()), options.session());
        let handlers = Handlers::new(slot.clone());
        let (session, recipe) = match mount_directly(point, options) {
            Ok((fuse, recipe)) => {
                // The kernel keeps other users out by itself, unless they are allowed.
                let users = match config.acl {
                    SessionACL::Owner => SessionACL::All,
                    users => users,
                };
                (
                    Session::from_fd(handlers, fuse, users, config)?,
                    Some(recipe),
                )
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !options.syncfs() => {
                (Session::new(handlers, point, &config)?, None)
            }
            Err(error) => return Err(error),
        };
        let device = device_at(point)?;
        let server = Arc::new(Server::new(fs, device, options.users(), session.notifier()));
        slot.get_or_init(|| server.clone());
        let fuse = session.as_fd().try_clone_to_owned()?;
        std::thread::spawn(move || ended(session.run()));

        // Only root may. The pool reads ahead by itself as well.
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let suffix = if options.syncfs() { "-fuseblk" } else { "" };
        let setting = format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb");
        let _ = std::fs::write(setting, READAHEAD_KIB);

        let wants_sentinel = recipe.is_some() && !options.read_only() && !options.syncfs();
        let sentinel = wants_sentinel.then(|| Sentinel::post(server.clone()));
        let sentinel = sentinel.transpose().unwrap_or_else(|error| {
            log::info!("a plain `sync` will not commit this pool: {error}");
            None
        });
        Ok(Connection {
            server,
            fuse,
            options: options.clone(),
            recipe,
            sentinel: Mutex::new(sentinel),
        })
    }

    /// Whether a mount or an open file is left anywhere.
    pub fn is_alive(&self) -> bool {
        !has_event(self.fuse.as_raw_fd(), libc::POLLERR)
    }

    /// Mounts the filesystem once more, after it has left this namespace but not another.
    pub fn mount_again(&self, point: &Path, options: &Options) -> io::Result<()> {
        let recipe = self.recipe.as_ref();
        let recipe = recipe.ok_or(io::Error::other("only root can mount it a second time"))?;
        if !self.options.shares_filesystem_with(options) {
            return Err(io::Error::other("it is mounted there with other options"));
        }
        recipe.mount(point, options)
    }

    /// Checks the options of a remount, and takes up those that the kernel would not.
    pub fn prepare_remount(&self, options: &Options) -> io::Result<()> {
        if let Some(fixed) = self.options.fixed_against(options) {
            return Err(io::Error::other(format!(
                "a remount cannot {fixed}; unmount the pool, and mount it again"
            )));
        }
        if options.dirsync() {
            self.server.set_dirsync();
        }
        Ok(())
    }

    /// Takes in all that programs have written, and refuses whatever comes later.
    pub fn drain(&self) {
        self.server.drain();
    }

    /// Call this when the pool is closed. Until then, `sync(2)` waits for the last commit.
    pub fn dismiss_sentinel(&self) {
        self.sentinel.lock().take();
    }
}

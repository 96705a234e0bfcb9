//! `unmount`, and the mounts that a dead daemon leaves.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::pool::{self, Pool};
use crate::config::{physical, within};
use crate::control::{Call, Mount, Request, served_mounts};
use crate::{Config, Error, Result};

/// How long the kernel may take to say whether a mount has a daemon.
const PROBE: Duration = Duration::from_secs(3);
/// How long a commit may take where the daemon's signs of life cannot be heard.
const BLIND_COMMIT: Duration = Duration::from_secs(60);
/// A namespace that a short-lived process has copied keeps a mount for a while.
const LINGER: Duration = Duration::from_secs(5);

#[derive(clap::Args, Default)]
pub struct Args {
    /// The mount point, or the pool's config file
    #[arg(value_name = "POOL")]
    pub dir: PathBuf,
    /// Commit and end the daemon even though programs or containers still use the pool
    #[arg(long)]
    pub force: bool,
    /// Only clear a mount whose daemon has died, and leave any other alone
    #[arg(long, conflicts_with = "force")]
    pub dead: bool,
    /// Act for umount(8): unmount even if the daemon is in another network namespace
    #[arg(long, hide = true)]
    pub helper: bool,
}

/// What the kernel says of a mount's daemon.
#[derive(PartialEq)]
enum Life {
    Dead,
    /// It may be stuck.
    Alive,
    /// The mount is closed to this user.
    Unknown,
}

fn life(mount: &Mount) -> Life {
    let point = mount.point.clone();
    match within(PROBE, move || rustix::fs::statfs(point))() {
        Some(Err(Errno::NOTCONN | Errno::CONNABORTED)) => Life::Dead,
        Some(Ok(answer)) if answer.f_namelen == 0 => Life::Unknown,
        _ => Life::Alive,
    }
}

/// Removes a mount if its daemon has died. Returns whether it did.
pub fn clear_if_dead(mount: &Mount) -> Result<bool> {
    let is_dead = Call::start(mount, Request::Identify).is_none() && life(mount) == Life::Dead;
    if is_dead {
        log::warn!(
            "clearing the mount that a dead daemon left at {:?}",
            mount.point
        );
        mount.unmount(true)?;
    }
    Ok(is_dead)
}

pub fn at(point: &Path) -> Result<()> {
    run(&Args {
        dir: point.to_owned(),
        ..Args::default()
    })
}

pub fn run(args: &Args) -> Result<()> {
    if args.dead {
        return Mount::at(&args.dir).map_or(Ok(()), |mount| clear_if_dead(&mount).map(drop));
    }
    let mount = find(&args.dir)?;
    let Some(mut call) = Call::start(&mount, Request::AwaitClose) else {
        return unmount_unreached(&mount, args);
    };
    call.answer()?;
    if args.force {
        // The daemon detaches only the mount that it made.
        if mount.current().is_some() {
            let _ = mount.unmount(true);
        }
        // A daemon that is ending already does not answer this.
        let _ = Pool::Mounted(mount).ask::<()>(Request::Stop);
    } else if mount.current().is_none() {
        Pool::Mounted(mount).ask::<()>(Request::Sync)?;
        return Err(Error::Busy(held_elsewhere(&args.dir)));
    } else {
        mount.unmount(false)?;
        if let Some(warning) = why_it_stays(&mount) {
            log::warn!("{warning}");
            match Pool::Mounted(mount.clone()).ask(Request::Sync) {
                // The last holder has let go meanwhile.
                Err(_) if !is_serving(&mount) => {}
                committed => return committed,
            }
        }
    }
    call.answer()?;
    call.wait_for_exit();
    Ok(())
}

/// The mount at a path, or that was there and is still held elsewhere, or that serves a config.
fn find(path: &Path) -> Result<Mount> {
    if let Some(mount) = Mount::at(path) {
        return Ok(mount);
    }
    if path.is_file() {
        let mount = pool::mount_of(path, &Config::load(path)?);
        return mount.ok_or_else(|| Error::Usage(format!("the pool of {path:?} is not mounted")));
    }
    let point = physical(&super::absolute(path)?);
    let mount = served_mounts().into_iter().find(|m| m.point == point);
    mount.ok_or_else(|| Error::Usage(format!("no pool is mounted at {path:?}")))
}

fn held_elsewhere(path: &Path) -> String {
    format!(
        "a container or another program still holds the pool, so its daemon has committed and \
         stays. `frfs mount` mounts it here again; `frfs unmount --force {}` ends it",
        super::printable(&path.to_string_lossy())
    )
}

fn is_serving(mount: &Mount) -> bool {
    let described = Pool::Mounted(mount.clone()).ask::<Option<Mount>>(Request::Describe);
    // The device number may be another mount's by now.
    described.is_ok_and(|other| other.is_some_and(|other| other.is_same_pool(mount)))
}

/// Why the daemon goes on after this mount has gone, if it does.
fn why_it_stays(mount: &Mount) -> Option<String> {
    if let Some(other) = mount.copies().first() {
        return Some(format!("the pool is still mounted at {:?}", other.point));
    }
    let deadline = Instant::now() + LINGER;
    while is_serving(mount) {
        if Instant::now() > deadline {
            return Some(held_elsewhere(&mount.point));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    None
}

/// For a mount whose daemon is dead, or in another network namespace.
fn unmount_unreached(mount: &Mount, args: &Args) -> Result<()> {
    if clear_if_dead(mount)? {
        return Ok(());
    }
    let point = mount.point.clone();
    if life(mount) == Life::Alive {
        if !args.force && !args.helper {
            return Err(Error::Busy(format!(
                "the daemon of {point:?} runs in another network namespace; give the command there, or use `umount`"
            )));
        }
        let committed = within(BLIND_COMMIT, move || File::open(point)?.sync_all())();
        if let Err(error) = committed.unwrap_or(Err(std::io::ErrorKind::TimedOut.into())) {
            log::warn!("the last changes may not be committed yet: {error}");
        }
    }
    mount.unmount(args.force)
}

//! `mount` and `unmount`.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::Exit;
use super::pool::Pool;
use crate::config::physical;
use crate::control::{Call, Mount, Request, daemon};
use crate::fuse::Options;
use crate::report::PoolState;
use crate::{Access, Config, Error, Result};

#[derive(clap::Args, Default)]
pub struct Args {
    /// The pool's config file
    pub config: PathBuf,
    /// Where to mount it
    pub dir: PathBuf,
    /// Stay in the foreground, and log to stderr
    #[arg(short, long)]
    pub foreground: bool,
    /// Mount options, such as ro,allow_other,noatime
    #[arg(short, value_name = "OPTS", value_delimiter = ',')]
    pub options: Vec<String>,
    /// Write even without a majority of the disks
    #[arg(long)]
    pub force: bool,
    /// Be the background daemon: write a byte to stdout once mounted, then leave the terminal
    #[arg(long, hide = true)]
    pub daemon: bool,
}

#[derive(clap::Args)]
pub struct UnmountArgs {
    /// The mount point
    pub dir: PathBuf,
}

pub fn mount(args: &Args) -> Result<Exit> {
    if !args.foreground && !args.daemon {
        return spawn_daemon(args)
            .map_err(|e| Error::Failed(format!("cannot start the daemon: {e}")));
    }
    let config = Config::load(&args.config)?;
    let options = Options::parse(&args.options, &args.config)?;
    let point = check_mount_point(&args.dir, &config)?;
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        return Err(Error::Failed(format!(
            "FUSE is not available: /dev/fuse: {error}. Install fuse3 and run `modprobe fuse`; \
             in a container, pass the device in. `frfs extract` copies files out without it"
        )));
    }
    let access = match (options.read_only, args.force) {
        (true, _) => Access::ReadOnly,
        (false, true) => Access::Force,
        (false, false) => Access::ReadWrite,
    };
    let fs = Pool::of_config(&args.config, &config, access)?.unmounted()?;
    let status = fs.status();
    if status.state != PoolState::Healthy {
        let read_only = if status.writable || args.force {
            ""
        } else {
            ", and read-only"
        };
        eprintln!(
            "frfs: the pool is {}{read_only}\n{}",
            status.state,
            super::health::describe(&status)
        );
    }
    daemon::serve(fs, &point, &options, config.on_event, || {
        // For a systemd service. Without one, this does nothing.
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        if args.daemon
            && let Err(error) = leave_terminal()
        {
            log::warn!("cannot detach from the terminal: {error}");
        }
    })?;
    Ok(Exit::Done)
}

/// Removes a mount whose daemon's socket was not found.
fn clear_if_dead(mount: &Mount) -> Result<()> {
    let point = &mount.point;
    // The kernel answers with zeros for a user who may not use the mount.
    if rustix::fs::statfs(point).is_ok_and(|answer| answer.f_namelen != 0) {
        return Err(Error::Busy(format!(
            "the daemon of {point:?} runs in another network namespace; give the command there, or use `umount`"
        )));
    }
    log::warn!("clearing the mount that a dead daemon left at {point:?}");
    mount.unmount(true)
}

fn check_mount_point(dir: &Path, config: &Config) -> Result<PathBuf> {
    if let Some(mount) = Mount::at(dir) {
        if Call::start(&mount, Request::Identify).is_some() {
            return Err(Error::Busy(format!(
                "a pool is already mounted at {dir:?}; unmount it first"
            )));
        }
        clear_if_dead(&mount)?;
    }
    let point = physical(&super::absolute(dir)?);
    let overlaps = |disk: &&PathBuf| {
        let disk = physical(disk);
        point.starts_with(&disk) || disk.starts_with(&point)
    };
    match config
        .disks
        .iter()
        .chain(&config.settings.spares)
        .find(overlaps)
    {
        Some(disk) => Err(Error::Usage(format!(
            "the mount point {dir:?} and the disk {disk:?} are one inside the other; mount elsewhere"
        ))),
        None if point.is_dir() => Ok(point),
        None => Err(Error::Usage(format!(
            "the mount point {dir:?} is not a directory; create it first"
        ))),
    }
}

/// Runs the daemon as a new process, and waits until it has mounted the pool or has failed.
fn spawn_daemon(args: &Args) -> io::Result<Exit> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["mount", "--daemon"])
        .args(args.force.then_some("--force"));
    command.arg(format!("-o={}", args.options.join(",")));
    command.arg("--").arg(&args.config).arg(&args.dir);
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    if child
        .stdout
        .take()
        .is_some_and(|mut ready| ready.read_exact(&mut [0]).is_ok())
    {
        return Ok(Exit::Done);
    }
    let code = child.wait()?.code();
    let known = [Exit::Usage, Exit::Lost]
        .into_iter()
        .find(|&exit| Some(exit as i32) == code);
    Ok(known.unwrap_or(Exit::Failed))
}

fn open_log() -> io::Result<File> {
    let dir = match rustix::process::geteuid().is_root() {
        true => PathBuf::from("/var/log"),
        false => std::env::home_dir()
            .unwrap_or_default()
            .join(".local/state"),
    };
    std::fs::create_dir_all(&dir)?;
    File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(dir.join("frfs.log"))
}

fn leave_terminal() -> io::Result<()> {
    let log = open_log().or_else(|_| File::create("/dev/null"))?;
    let _ = rustix::process::setsid();
    std::env::set_current_dir("/")?;
    rustix::stdio::dup2_stderr(&log)?;
    rustix::io::write(io::stdout(), b"\n")?;
    Ok(rustix::stdio::dup2_stdout(&log)?)
}

pub fn unmount(dir: &Path) -> Result<()> {
    let mount =
        Mount::at(dir).ok_or_else(|| Error::Usage(format!("no pool is mounted at {dir:?}")))?;
    let Some(mut call) = Call::start(&mount, Request::AwaitClose) else {
        return clear_if_dead(&mount);
    };
    call.answer()?;
    mount.unmount(false)?;
    if let Some(other) = Mount::all()
        .into_iter()
        .find(|other| other.device == mount.device && other.source == mount.source)
    {
        log::warn!("the pool is still mounted at {:?}", other.point);
        return Pool::Mounted(other).ask(Request::Sync);
    }
    call.answer()?;
    call.wait_for_exit();
    Ok(())
}

//! `mount`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::pool::Pool;
use super::{Exit, logfile, unmount};
use crate::config::{physical, physical_all};
use crate::control::{Call, Mount, Request, daemon, mount_namespace};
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

pub fn mount(args: &Args) -> Result<Exit> {
    let options = Options::parse(&args.options, &args.config)?;
    if options.is_remount() {
        return remount(args, &options).map(|()| Exit::Done);
    }
    if !args.foreground && !args.daemon {
        return spawn_daemon(args)
            .map_err(|e| Error::Failed(format!("cannot start the daemon: {e}")));
    }
    let config = Config::load(&args.config)?;
    let point = check_mount_point(&args.dir, &config)?;
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        return Err(Error::Failed(format!(
            "FUSE is not available: /dev/fuse: {error}. Install fuse3 and run `modprobe fuse`; \
             in a container, pass the device in. `frfs extract` copies files out without it"
        )));
    }
    let access = match (options.read_only(), args.force) {
        (true, _) => Access::ReadOnly,
        (false, true) => Access::Force,
        (false, false) => Access::ReadWrite,
    };
    let fs = loop {
        match Pool::of_config(&args.config, &config, access)? {
            Pool::Mounted(held) if held.copies().is_empty() => {
                if attach(&held, &point, args)? {
                    return stand_by(&held, args).map(|()| Exit::Done);
                }
            }
            pool => break pool.unmounted()?,
        }
    };
    let status = fs.known_status();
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
    let path = Options::config_of(Options::source_name(&args.config).as_ref());
    daemon::serve(fs, path, &point, &options, config.on_event, || {
        announce(args)
    })?;
    Ok(Exit::Done)
}

/// Tells whoever started this process that the pool is mounted.
fn announce(args: &Args) {
    // For a systemd service. Without one, this does nothing.
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    if args.daemon
        && let Err(error) = leave_terminal()
    {
        log::warn!("cannot detach from the terminal: {error}");
    }
}

fn remount(args: &Args, options: &Options) -> Result<()> {
    let dir = &args.dir;
    let mount =
        Mount::at(dir).ok_or_else(|| Error::Usage(format!("no pool is mounted at {dir:?}")))?;
    let pool = Pool::Mounted(mount.clone());
    pool.ask::<()>(Request::Remount {
        options: args.options.clone(),
    })?;
    rustix::mount::mount_remount(&mount.point, options.flags(), "").map_err(|error| {
        Error::Failed(format!(
            "cannot remount {dir:?}: {error}. That takes root, and for `ro`, that no file is open for writing"
        ))
    })?;
    pool.ask(Request::Sync)
}

/// Has the daemon of a pool that is only held elsewhere, as by a container, mount it here too.
/// Returns false if that daemon is ending.
fn attach(held: &Mount, point: &Path, args: &Args) -> Result<bool> {
    let request = Request::Attach {
        point: point.to_owned(),
        options: args.options.clone(),
        namespace: mount_namespace(),
    };
    let Some(mut call) = Call::start(held, request) else {
        return Ok(false);
    };
    call.answer_as().map_err(|error| {
        Error::Busy(format!(
            "the pool is already mounted in a container or for another program, and cannot be \
             mounted here too: {error}. `frfs unmount --force {}` ends that mount",
            super::printable(&args.config.to_string_lossy())
        ))
    })
}

/// After [`attach`], stands in for the daemon: in the foreground this lasts as long as the
/// daemon does, and passes a signal on.
fn stand_by(held: &Mount, args: &Args) -> Result<()> {
    let mut signals = daemon::ending_signals().map_err(|e| Error::Failed(e.to_string()))?;
    log::warn!("the pool's daemon was still running, and goes on with the config that it has");
    if args.daemon {
        announce(args);
        return Ok(());
    }
    let Some(mut call) = Call::start(held, Request::AwaitClose) else {
        return Ok(());
    };
    call.answer()?;
    let pool = Pool::Mounted(held.clone());
    std::thread::spawn(move || {
        signals
            .forever()
            .next()
            .map(|_| pool.ask::<()>(Request::Stop))
    });
    announce(args);
    call.answer()?;
    call.wait_for_exit();
    Ok(())
}

fn check_mount_point(dir: &Path, config: &Config) -> Result<PathBuf> {
    if let Some(mount) = Mount::at(dir)
        && !unmount::clear_if_dead(&mount)?
    {
        return Err(Error::Busy(format!(
            "a pool is already mounted at {dir:?}; unmount it first"
        )));
    }
    let point = physical(&super::absolute(dir)?);
    let disks = || config.disks.iter().chain(&config.settings.spares);
    let overlaps =
        |(_, place): &(_, PathBuf)| point.starts_with(place) || place.starts_with(&point);
    match disks().zip(physical_all(disks())).find(overlaps) {
        Some((disk, _)) => Err(Error::Usage(format!(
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

fn leave_terminal() -> io::Result<()> {
    let mut parent = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let _ = rustix::process::setsid();
    let left = logfile::begin().and_then(|()| std::env::set_current_dir("/"));
    parent.write_all(b"\n").and(left)
}

//! The process that serves a mount.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::events::Events;
use super::{Answer, Mount, Refusal, Request};
use crate::fuse::{Handlers, Options};
use crate::{Error, Fs, Result};

/// The kernel's default of 128 KiB would keep only one disk busy. More than this is no faster.
const READAHEAD_KIB: &str = "2048";

/// Mounts `fs` at `point`, calls `ready`, serves until the mount or a signal ends it, and closes it.
pub fn serve(
    fs: Fs,
    point: &Path,
    options: &Options,
    on_event: Option<String>,
    ready: impl FnOnce(),
) -> Result<()> {
    // A thread that died would leave its requests waiting for ever.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let (fs, waiting) = (Arc::new(fs), Arc::new(Mutex::new(Vec::new())));
    let (events, backlog) = Events::new(point, on_event);
    let served = run(&fs, point, options, events, ready, &waiting);
    let served = served.map_err(|error| Error::Failed(format!("cannot serve {point:?}: {error}")));
    let closed = fs.close().and(served);
    backlog.wait();
    let answer: Answer = closed.as_ref().map(|()| ().into()).map_err(Refusal::from);
    for stream in waiting.lock().drain(..) {
        let _ = super::send(&stream, &answer);
        // It stays open until the process exits, which is how the client learns of that.
        std::mem::forget(stream);
    }
    closed
}

type Waiting = Arc<Mutex<Vec<UnixStream>>>;

fn run(
    fs: &Arc<Fs>,
    point: &Path,
    options: &Options,
    mut events: Events,
    ready: impl FnOnce(),
    waiting: &Waiting,
) -> io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let device = Arc::new(std::sync::OnceLock::new());
    let session = fuser::Session::new(
        Handlers(fs.clone(), device.clone()),
        point,
        &options.session,
    )?;
    let mount = Mount::all().into_iter().rfind(|mount| mount.point == point);
    let mount = mount.ok_or(io::Error::other("it is not in /proc/self/mountinfo"))?;
    let root = rustix::fs::statx(
        rustix::fs::CWD,
        point,
        rustix::fs::AtFlags::STATX_DONT_SYNC,
        rustix::fs::StatxFlags::empty(),
    )?;
    device.get_or_init(|| rustix::fs::makedev(root.stx_dev_major, root.stx_dev_minor));
    let listener = super::listen(&mount)?;
    // Only root may. The pool reads ahead by itself as well.
    let _ = std::fs::write(
        format!("/sys/class/bdi/{}/read_ahead_kb", mount.device),
        READAHEAD_KIB,
    );

    fs.start(move |status| events.notice(status));
    let (end, ended) = mpsc::channel();
    let (end_by_signal, signalled) = (end.clone(), mount.clone());
    std::thread::spawn(move || end.send(session.run()));
    let listening = signals.handle();
    std::thread::spawn(move || {
        signals.forever().next()?;
        if let Err(error) = signalled.unmount(true) {
            log::error!("{error}");
        }
        end_by_signal.send(Ok(())).ok()
    });
    let (control, (fs, waiting)) = (listener.try_clone()?, (fs.clone(), waiting.clone()));
    std::thread::spawn(move || answer_all(&control, &fs, &mount, &waiting));
    ready();
    let result = ended.recv().unwrap_or(Ok(()));
    // The path and the device number may go to a new mount, which this daemon must leave alone.
    listening.close();
    let _ = rustix::net::shutdown(&listener, rustix::net::Shutdown::Both);
    result
}

fn answer_all(listener: &UnixListener, fs: &Arc<Fs>, mount: &Mount, waiting: &Waiting) {
    let new_config = Arc::new(Mutex::new(serde_json::Value::Null));
    while let Ok((stream, _)) = listener.accept() {
        let request = match super::accept(&stream, mount) {
            Ok(request) => request,
            Err(error) => {
                let _ = super::send(
                    &stream,
                    &Answer::Err((&Error::Failed(error.to_string())).into()),
                );
                continue;
            }
        };
        let (fs, waiting, new_config) = (fs.clone(), waiting.clone(), new_config.clone());
        std::thread::spawn(move || {
            let mut answer: Answer =
                super::execute(&fs, request.clone()).map_err(|error| (&error).into());
            match request {
                Request::AwaitClose => waiting.lock().extend(stream.try_clone()),
                Request::Reshape {
                    config,
                    dry_run: false,
                } if answer.is_ok() => {
                    *new_config.lock() = config.to_str().into();
                }
                Request::NewConfig => answer = Ok(new_config.lock().clone()),
                _ => {}
            }
            super::send(&stream, &answer)
        });
    }
}

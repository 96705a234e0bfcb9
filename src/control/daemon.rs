//! The process that serves a mount.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use serde_json::Value;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::clients::Clients;
use super::events::Events;
use super::{Answer, Mount, Refusal, Request, mount_namespace, socket};
use crate::fuse::{Connection, Options};
use crate::{Error, Fs, Result};

/// Why the daemon ends.
enum End {
    /// The last mount has gone.
    Unmounted(io::Result<()>),
    /// By a signal or a command.
    Asked,
}

struct Daemon {
    fs: Arc<Fs>,
    connection: Connection,
    mount: Mutex<Mount>,
    config: Mutex<PathBuf>,
    clients: Arc<Clients>,
    end: mpsc::Sender<End>,
    ending: AtomicBool,
}

/// The signals that end a mount. SIGHUP is not among them if it is ignored, as under `nohup`.
pub fn ending_signals() -> io::Result<Signals> {
    // SAFETY: zeros are a valid `sigaction`, and without a new action the call only fills it in.
    let hangup_is_ignored = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(SIGHUP, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    };
    let hangup = (!hangup_is_ignored).then_some(SIGHUP);
    Signals::new([SIGTERM, SIGINT].into_iter().chain(hangup))
}

/// Mounts `fs` at `point`, calls `ready`, serves until the mount or a signal ends it, and closes it.
pub fn serve(
    fs: Fs,
    config: PathBuf,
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
    let cannot_serve = |error| Error::Failed(format!("cannot serve {point:?}: {error}"));
    let (fs, (end, ended)) = (Arc::new(fs), mpsc::channel());
    let (daemon, listener) = match Daemon::start(&fs, config, point, options, end) {
        Ok(started) => started,
        Err(error) => return fs.close().and(Err(cannot_serve(error))),
    };
    let (mut events, backlog) = Events::new(point, on_event);
    fs.start(move |status| events.notice(status));
    let (answering, accepting) = (daemon.clone(), listener.clone());
    std::thread::spawn(move || answering.accept_all(&accepting));
    ready();

    let end = ended.recv().expect("the daemon holds a sender");
    daemon.ending.store(true, SeqCst);
    // The device number may go to a new mount, for which this daemon must not answer.
    let _ = rustix::net::shutdown(&*listener, rustix::net::Shutdown::Both);
    let served = match end {
        End::Unmounted(result) => result.map_err(cannot_serve),
        End::Asked => Ok(()),
    };
    daemon.withdraw();
    let closed = fs.close().and(served);
    daemon.connection.dismiss_sentinel();
    backlog.wait();
    let answer = closed.as_ref().map(|()| Value::Null).map_err(Refusal::from);
    daemon.clients.report_close(&answer);
    closed
}

impl Daemon {
    fn start(
        fs: &Arc<Fs>,
        config: PathBuf,
        point: &Path,
        options: &Options,
        end: mpsc::Sender<End>,
    ) -> io::Result<(Arc<Daemon>, Arc<UnixListener>)> {
        let (mut signals, signalled, unmounted) = (ending_signals()?, end.clone(), end.clone());
        std::thread::spawn(move || {
            signals
                .forever()
                .for_each(|_| drop(signalled.send(End::Asked)));
        });
        let connection = Connection::mount(fs.clone(), point, options, move |result| {
            let _ = unmounted.send(End::Unmounted(result));
        })?;
        let mount = mount_at(point)?;
        let listener = socket::listen(&mount)?;
        let daemon = Daemon {
            fs: fs.clone(),
            connection,
            mount: Mutex::new(mount),
            config: Mutex::new(config),
            clients: Clients::new(),
            end,
            ending: AtomicBool::new(false),
        };
        Ok((Arc::new(daemon), Arc::new(listener)))
    }

    fn is_serving(&self) -> bool {
        !self.ending.load(SeqCst) && self.connection.is_alive()
    }

    /// Detaches the mount, and takes no more changes from the programs that still use it.
    fn withdraw(&self) {
        // While the connection lives, no other mount can have its device number.
        let mount = self.mount.lock().current();
        if let Some(mount) = mount.filter(|_| self.connection.is_alive())
            && let Err(error) = mount.unmount(true)
        {
            log::error!("{error}");
        }
        if self.connection.is_alive() {
            self.connection.drain();
        }
    }

    fn accept_all(self: &Arc<Self>, listener: &UnixListener) {
        let owner = self.mount.lock().owner;
        loop {
            match listener.accept() {
                Ok((stream, _)) if socket::peer_is(&stream, owner) => {
                    let daemon = self.clone();
                    let _ = std::thread::Builder::new().spawn(move || daemon.attend(stream));
                }
                Ok((stream, _)) => refuse(&stream, "only the pool's owner and root may do this"),
                // The listener has been shut down.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => return,
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    }

    fn attend(&self, stream: UnixStream) {
        match socket::receive_request(&stream) {
            Ok(Request::AwaitClose) => self.clients.await_close(stream),
            Ok(request) => {
                let work = || self.execute(request).map_err(|error| (&error).into());
                self.clients.serve(stream, work);
            }
            Err(error) => refuse(&stream, &error.to_string()),
        }
    }

    fn execute(&self, request: Request) -> Result<Value> {
        let failed = |error: io::Error| Error::Failed(error.to_string());
        let parse = |words: &[String]| Options::parse(words, &self.config.lock().clone());
        match &request {
            Request::NewConfig => Ok(self.config.lock().to_str().into()),
            Request::Describe => {
                let mount = self.is_serving().then(|| self.mount.lock().clone());
                serde_json::to_value(mount.map(Mount::in_utf8)).map_err(|e| failed(e.into()))
            }
            Request::Attach {
                point,
                options,
                namespace,
            } => {
                let attached = self.attach(point, &parse(options)?, namespace);
                attached.map(Value::from).map_err(failed)
            }
            Request::Remount { options } => {
                let prepared = self.connection.prepare_remount(&parse(options)?);
                prepared.map(Value::from).map_err(failed)
            }
            Request::Stop => {
                let _ = self.end.send(End::Asked);
                Ok(Value::Null)
            }
            Request::Reshape {
                config,
                dry_run: false,
            } => {
                let report = super::execute(&self.fs, request.clone())?;
                self.config.lock().clone_from(config);
                Ok(report)
            }
            _ => super::execute(&self.fs, request),
        }
    }

    /// Returns false if the daemon is ending.
    fn attach(&self, point: &Path, options: &Options, namespace: &Path) -> io::Result<bool> {
        // The lock keeps `withdraw` from missing the new mount.
        let mut mount = self.mount.lock();
        if !self.is_serving() {
            return Ok(false);
        }
        if namespace != mount_namespace() {
            return Err(io::Error::other(
                "its daemon runs in another mount namespace",
            ));
        }
        match self.connection.mount_again(point, options) {
            Err(_) if !self.is_serving() => return Ok(false),
            mounted => mounted?,
        }
        *mount = mount_at(point)?;
        Ok(true)
    }
}

fn mount_at(point: &Path) -> io::Result<Mount> {
    Mount::at(point).ok_or(io::Error::other("it is not in /proc/self/mountinfo"))
}

fn refuse(stream: &UnixStream, why: &str) {
    let _ = socket::send(stream, &Answer::Err((&Error::Failed(why.into())).into()));
}

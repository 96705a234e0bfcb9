//! The daemon's socket: one request and its answer for each connection, as lines of JSON.
//!
//! The socket is abstract, so it goes with the daemon. Its name has the mount's device number
//! and a random part, so that nobody can take it first. Both ends check who the other is.

pub mod daemon;
mod events;
mod mounts;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use mounts::Mount;

use crate::{Config, Error, Fs, Result};

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_ANSWER_BYTES: u64 = 256 << 20;
const LOCATE_RUNS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The pool's id.
    Identify,
    Status,
    Progress,
    Sync,
    Repair {
        force: bool,
    },
    Scrub,
    Replace {
        old: PathBuf,
        new: PathBuf,
    },
    /// Begins a reshape to the config at this path, or only plans it.
    Reshape {
        config: PathBuf,
        dry_run: bool,
    },
    FinishReshape,
    /// The config that was last given to a reshape, if the daemon has served one.
    NewConfig,
    Locate {
        ino: u64,
        offset: u64,
    },
    CreateSnapshot {
        name: Option<String>,
    },
    Snapshots,
    DeleteSnapshot {
        name: String,
    },
    /// Answered twice: at once, and when the daemon has closed the pool.
    AwaitClose,
}

pub type Answer = std::result::Result<Value, Refusal>;

/// An [`Error`] on its way to the client.
#[derive(Serialize, Deserialize)]
pub struct Refusal {
    usage: bool,
    message: String,
}

impl From<&Error> for Refusal {
    fn from(error: &Error) -> Refusal {
        Refusal {
            usage: matches!(error, Error::Usage(_)),
            message: error.to_string(),
        }
    }
}

/// Carries out a request, in the daemon or on a pool that a command has opened.
pub fn execute(fs: &Fs, request: Request) -> Result<Value> {
    let value = match request {
        Request::Identify => serde_json::to_value(fs.id()),
        Request::Status => serde_json::to_value(fs.status()),
        Request::Progress => serde_json::to_value(fs.progress()),
        Request::Repair { force } => serde_json::to_value(fs.repair(force)?),
        Request::Sync => Ok(fs
            .sync()
            .map_err(|e| Error::Failed(format!("cannot commit: {e}")))?
            .into()),
        Request::Scrub => serde_json::to_value(fs.scrub()?),
        Request::Replace { old, new } => Ok(fs.replace(&old, &new)?.into()),
        Request::Locate { ino, offset } => {
            let runs = fs.locate(ino, offset, LOCATE_RUNS);
            serde_json::to_value(runs.map_err(|e| Error::Failed(format!("cannot locate it: {e}")))?)
        }
        Request::Reshape { config, dry_run } => serde_json::to_value(match dry_run {
            true => fs.plan_reshape(&Config::load(&config)?)?,
            false => fs.begin_reshape(&Config::load(&config)?)?,
        }),
        Request::CreateSnapshot { name } => {
            serde_json::to_value(fs.create_snapshot(name.as_deref())?)
        }
        Request::Snapshots => serde_json::to_value(fs.snapshots()),
        Request::DeleteSnapshot { name } => Ok(fs.delete_snapshot(&name)?.into()),
        Request::FinishReshape => Ok(fs.finish_reshape()?.into()),
        Request::NewConfig | Request::AwaitClose => Ok(Value::Null),
    };
    value.map_err(|error| Error::Failed(error.to_string()))
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn receive<T: DeserializeOwned>(reader: impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    reader.take(limit).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

fn peer_is(stream: &UnixStream, owner: u32) -> bool {
    let peer = rustix::net::sockopt::socket_peercred(stream);
    peer.is_ok_and(|peer| peer.uid.is_root() || peer.uid.as_raw() == owner)
}

fn prefix(mount: &Mount) -> String {
    format!("frfs/{}/", mount.device)
}

pub fn listen(mount: &Mount) -> io::Result<UnixListener> {
    let random = crate::disk::Machine::random(&crate::disk::Host);
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
        "{}{random:x}",
        prefix(mount)
    ))?)
}

/// The request of a connection from the mount's owner or root.
pub fn accept(stream: &UnixStream, mount: &Mount) -> io::Result<Request> {
    if !peer_is(stream, mount.owner) {
        return Err(io::Error::other(
            "only the pool's owner and root may do this",
        ));
    }
    stream.set_read_timeout(Some(std::time::Duration::from_secs(10)))?;
    receive(BufReader::new(stream), MAX_REQUEST_BYTES)
}

/// A request that has been sent to a daemon.
pub struct Call(BufReader<UnixStream>);

impl Call {
    /// `None` if the mount has no daemon.
    pub fn start(mount: &Mount, request: Request) -> Option<Call> {
        let (sockets, prefix) = (std::fs::read("/proc/net/unix").ok()?, prefix(mount));
        let sockets = String::from_utf8_lossy(&sockets);
        let names = sockets
            .lines()
            .filter_map(|line| Some(line.split_once(" @")?.1));
        names
            .filter(|name| name.starts_with(&prefix))
            .find_map(|name| {
                let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?);
                let stream = stream.ok().filter(|stream| peer_is(stream, mount.owner))?;
                // A refusal may come before the request is read, and is then the answer.
                let _ = send(&stream, &request);
                Some(Call(BufReader::new(stream)))
            })
    }

    pub fn answer(&mut self) -> Result<Value> {
        let answer = receive::<Answer>(&mut self.0, MAX_ANSWER_BYTES);
        let gone = |_| Error::Failed("the daemon ended without an answer; see its log".into());
        answer
            .map_err(gone)?
            .map_err(|refusal| match refusal.usage {
                true => Error::Usage(refusal.message),
                false => Error::Failed(refusal.message),
            })
    }

    /// Waits for the daemon to exit. A hung disk can keep it from that, so not for long.
    pub fn wait_for_exit(mut self) {
        let _ = self
            .0
            .get_ref()
            .set_read_timeout(Some(std::time::Duration::from_secs(3)));
        let _ = self.0.read(&mut [0]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_bounded_and_any_bytes_are_safe() {
        let parse = |bytes: &[u8]| receive::<Request>(bytes, MAX_REQUEST_BYTES);
        assert!(receive::<Request>(BufReader::new(io::repeat(b' ')), MAX_REQUEST_BYTES).is_err());
        let sound = serde_json::to_vec(&Request::Locate { ino: 7, offset: 9 }).unwrap();
        assert!(matches!(
            parse(&sound),
            Ok(Request::Locate { ino: 7, offset: 9 })
        ));
        let mut rng = fastrand::Rng::with_seed(1);
        let refused = (0..20_000).filter(|_| {
            let mut bytes = sound.clone();
            crate::sim::fuzz::mutate(&mut rng, &mut bytes);
            parse(&bytes).is_err()
        });
        assert!(refused.count() > 10_000);
    }
}

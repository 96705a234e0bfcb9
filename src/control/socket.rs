//! Finding a daemon's socket, and talking over it: one request and its answer for each
//! connection, as lines of JSON.
//!
//! The socket is abstract, so it goes with the daemon. Its name has the mount's device number
//! and a random part, so that nobody can take it first. Both ends check who the other is.
//! A daemon that is at work sends a space every second, so a client waits for as long as the
//! daemon lives, and no longer.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Answer, Mount, Refusal, Request};
use crate::{Error, Result};

const PREFIX: &str = "frfs/";
const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_ANSWER_BYTES: usize = 256 << 20;
/// A daemon that sends nothing for this long is stopped or stuck.
const SILENCE: Duration = Duration::from_secs(10);
/// For an answer that takes no work.
const PROMPT: Duration = Duration::from_secs(3);
/// How long to try a socket whose queue is full. It may be another user's, and stay full.
const CROWDED: Duration = Duration::from_secs(1);

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn parse_request(reader: impl BufRead) -> io::Result<Request> {
    let mut line = Vec::new();
    reader
        .take(MAX_REQUEST_BYTES)
        .read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

pub fn receive_request(stream: &UnixStream) -> io::Result<Request> {
    stream.set_read_timeout(Some(SILENCE))?;
    parse_request(BufReader::new(stream))
}

/// Whether the other end is root or this user.
pub fn peer_is(stream: &UnixStream, owner: u32) -> bool {
    peer(stream).is_some_and(|peer| peer.uid == 0 || peer.uid == owner)
}

/// The other end's ids. Its pid is 0 if it is in a process namespace that cannot be seen.
fn peer(stream: &UnixStream) -> Option<libc::ucred> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    let (fd, to) = (
        std::os::fd::AsRawFd::as_raw_fd(stream),
        (&raw mut peer).cast(),
    );
    // SAFETY: the kernel writes at most `len` bytes to `peer`.
    let code = unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, to, &mut len) };
    (code == 0).then_some(peer)
}

pub fn listen(mount: &Mount) -> io::Result<UnixListener> {
    let random = crate::disk::Machine::random(&crate::disk::Host);
    let name = format!("{PREFIX}{}/{random:x}", mount.device);
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

fn names_with(prefix: &str) -> BTreeSet<String> {
    let sockets = std::fs::read("/proc/net/unix").unwrap_or_default();
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|l| Some(l.split_once(" @")?.1));
    names
        .filter(|name| name.starts_with(prefix))
        .map(String::from)
        .collect()
}

/// Fails with `WouldBlock` where a plain `connect` would wait for the listener to accept.
fn connect(name: &str) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(
        &socket,
        &SocketAddrUnix::new_abstract_name(name.as_bytes())?,
    )?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(SILENCE))?;
    Ok(stream)
}

/// The mounts that the daemons of root and of this user were started for, whether or not those
/// are in this mount namespace.
pub fn served_mounts() -> Vec<Mount> {
    let user = rustix::process::geteuid().as_raw();
    let describe = |name: String| {
        let stream = connect(&name).ok().filter(|stream| peer_is(stream, user))?;
        Call::over(stream, name, &Request::Describe)
            .answer_as()
            .ok()?
    };
    names_with(PREFIX)
        .into_iter()
        .filter_map(describe)
        .collect()
}

/// A request that has been sent to a daemon.
pub struct Call {
    reader: BufReader<UnixStream>,
    name: String,
    /// Set if the request takes no work. Signs of life do not put it off.
    deadline: Option<Instant>,
}

impl Call {
    /// `None` if the mount has no daemon in this network namespace.
    pub fn start(mount: &Mount, request: Request) -> Option<Call> {
        let mut names = names_with(&format!("{PREFIX}{}/", mount.device));
        let deadline = Instant::now() + CROWDED;
        loop {
            for name in std::mem::take(&mut names) {
                match connect(&name) {
                    Ok(stream) if peer_is(&stream, mount.owner) => {
                        return Some(Call::over(stream, name, &request));
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => drop(names.insert(name)),
                    _ => {}
                }
            }
            if names.is_empty() || Instant::now() > deadline {
                return None;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn over(stream: UnixStream, name: String, request: &Request) -> Call {
        // A refusal may come before the request is read, and is then the answer.
        let _ = send(&stream, request);
        let is_prompt = matches!(
            request,
            Request::Identify | Request::Describe | Request::Progress
        );
        let _ = stream.set_read_timeout(Some(if is_prompt { PROMPT } else { SILENCE }));
        let deadline = is_prompt.then(|| Instant::now() + PROMPT);
        Call {
            reader: BufReader::new(stream),
            name,
            deadline,
        }
    }

    pub fn answer(&mut self) -> Result<Value> {
        let line = self.read_line().map_err(|error| match error.kind() {
            ErrorKind::TimedOut => {
                let pid = peer(self.reader.get_ref()).map_or(0, |peer| peer.pid);
                Error::Failed(format!(
                    "the daemon (process {pid}) does not answer. If it is stopped, `kill -CONT` \
                     it; else `kill -KILL` it and mount again. All that was synced is safe"
                ))
            }
            _ => Error::Failed("the daemon ended without an answer; see its log".into()),
        })?;
        let answer: Answer = serde_json::from_slice(&line).map_err(super::other_version)?;
        answer.map_err(Refusal::into_error)
    }

    pub fn answer_as<T: DeserializeOwned>(&mut self) -> Result<T> {
        serde_json::from_value(self.answer()?).map_err(super::other_version)
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        while line.last() != Some(&b'\n') {
            let bytes = match self.reader.fill_buf() {
                Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(bytes) => bytes.split_inclusive(|&byte| byte == b'\n').next(),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) => None,
            };
            let Some(bytes) = bytes else {
                match self.deadline.is_none() && self.is_still_alive() {
                    true => continue,
                    false => return Err(ErrorKind::TimedOut.into()),
                }
            };
            line.extend(if line.is_empty() {
                bytes.trim_ascii_start()
            } else {
                bytes
            });
            let taken = bytes.len();
            self.reader.consume(taken);
            let is_late = self.deadline.is_some_and(|at| Instant::now() > at);
            if line.len() > MAX_ANSWER_BYTES || is_late && line.last() != Some(&b'\n') {
                return Err(ErrorKind::TimedOut.into());
            }
        }
        Ok(line)
    }

    /// A daemon of the first release sends no signs of life, but answers a second call.
    fn is_still_alive(&self) -> bool {
        let ask = |stream| Call::over(stream, self.name.clone(), &Request::Identify).answer();
        connect(&self.name).is_ok_and(|stream| ask(stream).is_ok())
    }

    /// Waits for the daemon to exit. A hung disk can keep it from that, so not for long.
    pub fn wait_for_exit(mut self) {
        let _ = self.reader.get_ref().set_read_timeout(Some(PROMPT));
        let _ = self.reader.read(&mut [0]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_bounded_and_any_bytes_are_safe() {
        let parse = |bytes: &[u8]| parse_request(bytes);
        assert!(parse_request(BufReader::new(io::repeat(b' '))).is_err());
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

//! The requests behind `chattr(1)` and `lsattr(1)`.
//!
//! The kernel has two forms of each, and uses both: one with the flags as `FS_IOC_GETFLAGS` has
//! them, and one with a `struct fsxattr`, whose first word has other bits for the same flags.

use std::io;
use std::sync::Arc;

use rustix::io::Errno;

use super::server::Server;
use crate::fs::{Caller, Flags, Ino};

/// A 64-bit kernel uses these numbers whatever program asks, and checks the caller's rights first.
const GET_FLAGS_64: u32 = 0x8008_6601;
const SET_FLAGS_64: u32 = 0x4008_6602;
/// A 32-bit kernel uses these. A 64-bit kernel passes them on unchecked, from any program.
const GET_FLAGS_32: u32 = 0x8004_6601;
const SET_FLAGS_32: u32 = 0x4004_6602;
const GET_FSXATTR: u32 = 0x801c_581f;
const SET_FSXATTR: u32 = 0x401c_5820;

const FSXATTR_BYTES: usize = 28;
/// Each flag, and its bit in a `struct fsxattr`.
const XFLAGS: [(Flags, u32); 4] = [
    (Flags::IMMUTABLE, 0x08),
    (Flags::APPEND_ONLY, 0x10),
    (Flags::NO_ATIME, 0x40),
    (Flags::NO_DUMP, 0x80),
];

fn first_word(input: &[u8]) -> io::Result<u32> {
    Ok(u32::from_ne_bytes(
        *input.first_chunk().ok_or(Errno::INVAL)?,
    ))
}

fn to_fsxattr(flags: Flags) -> Vec<u8> {
    let set = XFLAGS.iter().filter(|(flag, _)| flags.contains(*flag));
    let mut bytes = set.map(|(_, bit)| bit).sum::<u32>().to_ne_bytes().to_vec();
    bytes.resize(FSXATTR_BYTES, 0);
    bytes
}

/// `None` if the structure asks for anything else, such as a project id.
fn from_fsxattr(input: &[u8]) -> Option<Flags> {
    let xflags = first_word(input).ok()?;
    let set = XFLAGS.iter().filter(|(_, bit)| xflags & bit != 0);
    let flags = Flags::from_bits(set.map(|(flag, _)| flag.bits()).sum())?;
    (to_fsxattr(flags) == input).then_some(flags)
}

/// What an ioctl asks for.
enum Asked {
    Output(Vec<u8>),
    Set(Flags),
}

fn parse(server: &Server, ino: Ino, command: u32, input: &[u8]) -> io::Result<Asked> {
    let present = server.fs.stat(ino)?.flags;
    let flags = match command {
        GET_FLAGS_64 | GET_FLAGS_32 => {
            return Ok(Asked::Output(present.bits().to_ne_bytes().into()));
        }
        GET_FSXATTR => return Ok(Asked::Output(to_fsxattr(present))),
        SET_FLAGS_64 => Flags::from_bits(first_word(input)?),
        SET_FLAGS_32 if cfg!(target_pointer_width = "32") => Flags::from_bits(first_word(input)?),
        SET_FSXATTR => from_fsxattr(input),
        _ => return Err(Errno::NOTTY.into()),
    };
    Ok(Asked::Set(flags.ok_or(Errno::OPNOTSUPP)?))
}

/// Carries out an ioctl, and answers with its output.
pub fn answer(
    server: &Arc<Server>,
    caller: &impl Caller,
    ino: Ino,
    (command, input): (u32, &[u8]),
    answer: impl FnOnce(io::Result<Vec<u8>>) + Send + 'static,
) {
    let flags = match parse(server, ino, command, input) {
        Ok(Asked::Set(flags)) => flags,
        Ok(Asked::Output(output)) => return answer(Ok(output)),
        Err(error) => return answer(Err(error)),
    };
    if let Err(error) = server.fs.check_may_set_flags(caller, ino, flags) {
        return answer(Err(error));
    }
    let set = move |server: &Server| {
        answer(server.change(ino, |fs| fs.set_flags(ino, flags).map(|()| Vec::new())));
    };
    // What a mapping holds was written before the lock, and would be refused after it.
    match flags.contains(Flags::IMMUTABLE) || flags.contains(Flags::APPEND_ONLY) {
        true => server.after_writeback(ino, set),
        false => set(server),
    }
}

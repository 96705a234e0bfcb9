//! Between the tree's live types and the records of `format`, and the log that collects records.

use super::directory::Entry;
use super::extents::Mapping;
use super::snapshots::{Maker, Snapshot};
use super::{Attr, Flags, Ino, Inode, Run, SnapshotId, Time};
use crate::format::tree::{self as stored, Record};
use crate::pool::{Address, Changes, SegmentId};

/// The pool may cut the log into frames about this often.
const BREAK_BYTES: usize = 2048;

/// The records since the last commit.
#[derive(Default)]
pub struct Log {
    bytes: Vec<u8>,
    breaks: Vec<usize>,
}

impl Log {
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn push(&mut self, record: &Record) {
        if self.bytes.len() >= self.breaks.last().unwrap_or(&0) + BREAK_BYTES {
            self.breaks.push(self.bytes.len());
        }
        record.encode(&mut self.bytes);
    }

    pub fn into_changes(self, dead: Vec<SegmentId>) -> Changes {
        Changes {
            records: self.bytes,
            breaks: self.breaks,
            dead,
        }
    }
}

impl From<Time> for stored::Time {
    fn from(Time { secs, nanos }: Time) -> stored::Time {
        stored::Time { secs, nanos }
    }
}

pub fn time(stored::Time { secs, nanos }: stored::Time) -> Time {
    Time { secs, nanos }
}

impl From<Address> for stored::Address {
    fn from(Address { segment, offset }: Address) -> stored::Address {
        let segment = segment.0;
        stored::Address { segment, offset }
    }
}

impl From<stored::Address> for Address {
    fn from(stored::Address { segment, offset }: stored::Address) -> Address {
        let segment = SegmentId(segment);
        Address { segment, offset }
    }
}

impl From<Attr> for stored::Attr {
    fn from(attr: Attr) -> stored::Attr {
        stored::Attr {
            v1: stored::AttrV1 {
                mode: attr.mode,
                links: attr.links,
                uid: attr.uid,
                gid: attr.gid,
                rdev: attr.rdev,
                size: attr.size,
                parent: attr.parent,
                atime: attr.atime.into(),
                mtime: attr.mtime.into(),
                ctime: attr.ctime.into(),
            },
            flags: attr.flags.bits(),
            generation: attr.generation,
            birth_nanos: attr.birth_nanos,
        }
    }
}

impl From<stored::Attr> for Attr {
    fn from(attr: stored::Attr) -> Attr {
        Attr {
            mode: attr.v1.mode,
            links: attr.v1.links,
            uid: attr.v1.uid,
            gid: attr.v1.gid,
            rdev: attr.v1.rdev,
            size: attr.v1.size,
            parent: attr.v1.parent,
            atime: time(attr.v1.atime),
            mtime: time(attr.v1.mtime),
            ctime: time(attr.v1.ctime),
            flags: Flags::from_bits(attr.flags).unwrap_or_default(),
            generation: attr.generation,
            birth_nanos: attr.birth_nanos,
        }
    }
}

pub fn inode_record(ino: Ino, inode: &Inode) -> Record<'static> {
    let (attr, since) = (inode.attr.into(), inode.since.0);
    Record::Inode { ino, attr, since }
}

pub fn moved_record(origin: Run, place: Address) -> Record<'static> {
    Record::Moved {
        origin: origin.address.into(),
        len: origin.len,
        place: place.into(),
    }
}

impl<'a> Entry<'a> {
    pub(super) fn from_stored(entry: stored::Entry<'a>, since: u32) -> Entry<'a> {
        Entry {
            position: entry.position,
            name: entry.name,
            ino: entry.ino,
            since: SnapshotId(since),
        }
    }

    /// The entry's record: as a part of the live tree, or else of the past up to `until`.
    pub(super) fn record(self, dir: Ino, until: Option<SnapshotId>) -> Record<'a> {
        let since = self.since.0;
        let entry = stored::Entry {
            dir,
            name: self.name,
            position: self.position,
            ino: self.ino,
        };
        match until {
            None => Record::Entry { entry, since },
            Some(SnapshotId(until)) => Record::PastEntry {
                entry,
                since,
                until,
            },
        }
    }
}

impl Mapping {
    pub fn from_stored(extent: stored::Extent, since: u32) -> Mapping {
        Mapping {
            offset: extent.offset,
            len: extent.len,
            origin: extent.origin.into(),
            since: SnapshotId(since),
        }
    }

    /// The mapping's record: as a part of the live tree, or else of the past up to `until`.
    pub fn record(self, ino: Ino, until: Option<SnapshotId>) -> Record<'static> {
        let since = self.since.0;
        let extent = stored::Extent {
            ino,
            offset: self.offset,
            len: self.len,
            origin: self.origin.into(),
        };
        match until {
            None => Record::Extent { extent, since },
            Some(SnapshotId(until)) => Record::PastExtent {
                extent,
                since,
                until,
            },
        }
    }
}

impl Snapshot {
    pub(super) fn record(&self, id: SnapshotId) -> Record<'_> {
        Record::Snapshot {
            id: id.0,
            name: &self.name,
            created: self.created.into(),
            scheduled: self.maker == Maker::Schedule,
        }
    }
}

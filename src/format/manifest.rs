//! The manifest of format version 2: the part of a label that describes the pool.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{DiskId, Format, LayoutId, SegmentId};

/// The terms that a history keeps. A disk that has missed more cannot be told from a fork.
const MAX_TERMS: usize = 1024;

pub const MAX_LAYOUTS: usize = 16;
pub const MAX_DISKS: usize = 512;

/// A version of the manifest. A term is one opening of the pool for writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub term: u32,
    /// Counts the manifests of the term.
    pub change: u64,
    /// Tells apart terms of equal number in histories that forked.
    pub nonce: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The last version of each term that led here, oldest first. The last is this manifest's.
    pub history: Vec<Version>,
    /// Above every disk and layout id ever used.
    pub next_id: u32,
    pub disks: Vec<DiskRecord>,
    /// The disks that were active before a change that is not yet confirmed. Writing needs a
    /// majority of each such set, as well as of the active disks.
    pub former_voters: Vec<Vec<DiskId>>,
    pub layouts: Vec<LayoutRecord>,
    /// The layout of new data segments.
    pub data_layout: LayoutId,
    /// The layout of new journal segments. In a spread pool it has fewer data packets.
    pub journal_layout: LayoutId,
    /// The segments to replay, in order.
    pub journals: Vec<JournalRecord>,
    /// Where spares have been seen, so that a spare whose drive is not mounted is not written.
    pub spares: Vec<Place>,
    /// The scrub that has begun and not ended.
    pub scrub: Option<ScrubCursor>,
    pub last_scrub: Option<ScrubRecord>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskRecord {
    pub id: DiskId,
    pub serial: u64,
    pub place: Place,
    pub role: Role,
    /// Segments that went on without the disk. Its shares may be of full length, yet have holes.
    pub suspects: BTreeSet<SegmentId>,
    /// Segments whose shares on the disk prove nothing until they have been read.
    pub unverified: Option<Range<SegmentId>>,
    /// Whether it may lack shares. A disk that is not behind is trusted before it is surveyed.
    pub behind: bool,
    pub errors: ErrorRecord,
    /// The bad blocks found since all of the disk was last verified.
    pub recent_errors: u64,
}

/// What a disk is to the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It is being labelled, and holds nothing yet.
    Joining,
    /// It takes new segments, and counts for the majority.
    Active,
    /// Its shares are moving to other disks. It is then emptied.
    Leaving,
    /// Its shares are being copied to this disk. It is then left as it is.
    ReplacedBy(DiskId),
}

// These mirror types of `report`, so that a new JSON field cannot change the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ErrorRecord {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScrubRecord {
    pub finished_at: u64,
    pub errors_found: u64,
    pub errors_fixed: u64,
}

/// How far a scrub has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScrubCursor {
    /// The next segment to verify, and the next stripe of it.
    pub segment: SegmentId,
    pub stripe: u32,
    /// The first segment that was made after the scrub began.
    pub end: SegmentId,
    pub paused: bool,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub bytes_read: u64,
    pub errors_found: u64,
    pub errors_fixed: u64,
}

/// Where a directory was last seen.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub path: Vec<u8>,
    pub mount: Mounting,
}

/// The mount that holds a directory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mounting {
    pub point: Vec<u8>,
    /// The directory of the filesystem that is mounted there: `/`, but for a bind mount or a
    /// subvolume. Empty if it is not known.
    pub root: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayoutRecord {
    pub id: LayoutId,
    pub spec: String,
    pub data_packets: usize,
    /// The packets of each slot.
    pub incidence: Vec<Vec<usize>>,
    /// The disks that its segments belong on, by slot. `None` if each segment chooses its own.
    pub slots: Option<Vec<DiskId>>,
    /// The seating of the segments that a journal of version 1 describes.
    pub first_seats: Vec<DiskId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JournalRecord {
    pub id: SegmentId,
    pub layout: LayoutId,
    pub salt: u64,
    /// Its length once it is sealed. Only the last journal segment can be without.
    pub rows: Option<u32>,
    pub seats: Vec<DiskId>,
    /// The format of its commits.
    pub format: Format,
}

fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

impl Mounting {
    pub fn new(point: &Path, root: &Path) -> Mounting {
        Mounting {
            point: point.as_os_str().as_bytes().to_vec(),
            root: root.as_os_str().as_bytes().to_vec(),
        }
    }

    pub fn point(&self) -> &Path {
        path_of(&self.point)
    }

    /// Whether `now` may be the drive that was recorded, or a new drive in its place. A bind mount
    /// of the empty directory that an absent drive has left is neither.
    pub fn admits(&self, now: &Mounting) -> bool {
        let same_root = match &self.root[..] {
            b"" => now.root == b"/",
            root => root == now.root,
        };
        self.point == now.point && (same_root || now.root.is_empty())
    }
}

impl Place {
    pub fn new(path: &Path, mount: &Mounting) -> Place {
        Place {
            path: path.as_os_str().as_bytes().to_vec(),
            mount: mount.clone(),
        }
    }

    pub fn path(&self) -> &Path {
        path_of(&self.path)
    }
}

impl DiskRecord {
    pub fn new(id: DiskId, serial: u64, place: Place, role: Role) -> DiskRecord {
        DiskRecord {
            id,
            serial,
            place,
            role,
            suspects: BTreeSet::new(),
            unverified: None,
            behind: false,
            errors: ErrorRecord::default(),
            recent_errors: 0,
        }
    }

    /// Whether the length of the disk's share of a segment proves nothing.
    pub fn distrusts(&self, segment: SegmentId) -> bool {
        self.suspects.contains(&segment)
            || (self.unverified.as_ref()).is_some_and(|range| range.contains(&segment))
    }
}

impl Manifest {
    pub fn version(&self) -> Version {
        self.history.last().copied().unwrap_or_default()
    }

    /// Whether this manifest is `version`, or was derived from it.
    pub fn descends_from(&self, version: Version) -> bool {
        self.history.iter().any(|last| {
            (last.term, last.nonce) == (version.term, version.nonce)
                && last.change >= version.change
        })
    }

    pub fn begin_term(&mut self, term: u32, nonce: u64) {
        let change = 0;
        self.history.push(Version {
            term,
            change,
            nonce,
        });
        let excess = self.history.len().saturating_sub(MAX_TERMS);
        self.history.drain(..excess);
    }

    pub fn disk(&self, id: DiskId) -> Option<&DiskRecord> {
        self.disks.iter().find(|disk| disk.id == id)
    }

    pub fn disk_mut(&mut self, id: DiskId) -> Option<&mut DiskRecord> {
        self.disks.iter_mut().find(|disk| disk.id == id)
    }

    pub fn role_of(&self, id: DiskId) -> Option<Role> {
        self.disk(id).map(|disk| disk.role)
    }

    pub fn active(&self) -> impl Iterator<Item = &DiskRecord> {
        self.disks.iter().filter(|disk| disk.role == Role::Active)
    }

    /// The sets of disks of which a writer needs a majority.
    pub fn voters(&self) -> impl Iterator<Item = Vec<DiskId>> {
        let active = self.active().map(|disk| disk.id).collect();
        self.former_voters.iter().cloned().chain([active])
    }

    /// The disks that the segments of a layout belong on, unless each chooses its own.
    pub fn slots_of(&self, layout: LayoutId) -> Option<&[DiskId]> {
        let record = self.layouts.iter().find(|record| record.id == layout)?;
        record.slots.as_deref()
    }

    /// Whether each new segment chooses its own disks.
    pub fn is_spread(&self) -> bool {
        self.slots_of(self.data_layout).is_none()
    }

    /// Whether a disk is a proper seat for a segment of `layout`.
    pub fn seats(&self, layout: LayoutId, disk: DiskId) -> bool {
        match self.slots_of(layout) {
            Some(slots) => slots.contains(&disk),
            None => self.role_of(disk) == Some(Role::Active),
        }
    }

    /// Whether new segments use a layout.
    pub fn is_current(&self, layout: LayoutId) -> bool {
        layout == self.data_layout || layout == self.journal_layout
    }

    /// The journal segment whose length the manifest does not have.
    pub fn open_journal(&self) -> Option<SegmentId> {
        let last = self.journals.last()?;
        last.rows.is_none().then_some(last.id)
    }

    /// The recorded mount that `path` belongs on, if the path is now on a mount further up, or on
    /// a bind mount of something else. Disks can change paths, so any disk's record may say so.
    pub fn unmounted(&self, path: &Path, now: &Mounting) -> Option<&Mounting> {
        let places = self.disks.iter().map(|disk| &disk.place);
        let recorded = places.chain(&self.spares).map(|place| &place.mount);
        if recorded.clone().any(|mount| mount.admits(now)) {
            let deeper = |mount: &&Mounting| !now.point().starts_with(mount.point());
            return (recorded.filter(deeper)).find(|mount| path.starts_with(mount.point()));
        }
        recorded.into_iter().find(|mount| {
            path.starts_with(mount.point())
                && (mount.point == now.point || !now.point().starts_with(mount.point()))
        })
    }

    /// Whether the parts refer to each other as the rest of frfs assumes.
    pub fn is_coherent(&self) -> bool {
        let ids: BTreeSet<_> = self.disks.iter().map(|disk| disk.id).collect();
        let layout = |id| self.layouts.iter().find(|layout| layout.id == id);
        let fills = |disks: &[DiskId], layout: &LayoutRecord| {
            let distinct: BTreeSet<_> = disks.iter().collect();
            distinct.len() == disks.len() && disks.len() == layout.incidence.len()
        };
        let layout_fits = |layout: &LayoutRecord| {
            let known = |slots: &[DiskId]| slots.iter().all(|id| ids.contains(id));
            (layout.first_seats.is_empty() || fills(&layout.first_seats, layout))
                && match &layout.slots {
                    Some(slots) => fills(slots, layout) && known(slots),
                    None if self.is_current(layout.id) => {
                        self.active().count() >= layout.incidence.len()
                    }
                    None => true,
                }
        };
        let journal_fits = |journal: &JournalRecord| {
            layout(journal.layout).is_some_and(|layout| fills(&journal.seats, layout))
        };
        let targets = layout(self.data_layout).zip(layout(self.journal_layout));
        let in_order = |pair: &[JournalRecord]| pair[0].rows.is_some() && pair[0].id < pair[1].id;
        let layout_ids: BTreeSet<_> = self.layouts.iter().map(|layout| layout.id).collect();
        ids.len() == self.disks.len()
            && ids.len() <= MAX_DISKS
            && self.history.last().is_some_and(|v| v.change < 1 << 62)
            && self.next_id < 1 << 30
            && ids.iter().all(|id| id.0 < self.next_id)
            && layout_ids.len() == self.layouts.len()
            && self.layouts.len() <= MAX_LAYOUTS
            && self.layouts.iter().all(layout_fits)
            && targets.is_some_and(|(data, journal)| {
                (&data.incidence, &data.slots) == (&journal.incidence, &journal.slots)
            })
            && self.journals.iter().all(journal_fits)
            && self.journals.windows(2).all(in_order)
    }
}

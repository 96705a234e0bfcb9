//! The label: which disk this is, and the pool's manifest. `docs/format.md` has the bytes.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fmt, io};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::names::{LABEL, NEW_LABEL};
use super::{BLOCK_BYTES, Buf, Store};

const MAGIC: &[u8; 8] = b"FRFSLABL";
const FORMAT_VERSION: u32 = 1;
const MAX_LABEL_BYTES: u64 = 16 << 20;

/// The terms that a history keeps. A disk that has missed more cannot be told from a fork.
const MAX_TERMS: usize = 1024;

pub const MAX_LAYOUTS: usize = 8;

/// A pool, drawn at random by `init`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub u64);

/// A disk's part in a pool. A rebuilt or replaced disk keeps it; layouts map slots to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u32);

/// A layout of a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(pub u32);

/// A segment: the term that made it, then a count. Terms never repeat, so neither do these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

impl SegmentId {
    pub fn new(term: u32, count: u32) -> SegmentId {
        SegmentId(u64::from(term) << 32 | u64::from(count))
    }

    pub fn term(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A version of the manifest. A term is one opening of the pool for writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub term: u32,
    /// Counts the manifests of the term.
    pub change: u64,
    /// Tells apart terms of equal number in histories that forked.
    pub nonce: u64,
}

/// The content of a disk's label file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    /// Tells this directory from earlier ones that were the same disk.
    pub serial: u64,
    /// The highest term that anyone has claimed here.
    pub promised: u32,
    /// The latest version known to have reached a majority.
    pub confirmed: Version,
    pub manifest: Manifest,
}

/// The part of a label that describes the pool.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The last version of each term that led here, oldest first. The last is this manifest's.
    pub history: Vec<Version>,
    /// Above every disk and layout id ever used.
    pub next_id: u32,
    pub disks: Vec<DiskRecord>,
    /// New segments use the last. There are others only during a reshape.
    pub layouts: Vec<LayoutRecord>,
    /// The segments to replay, in order.
    pub journals: Vec<JournalRecord>,
    /// Where spares have been seen, so that one whose drive is not mounted is not written.
    pub spares: Vec<Place>,
    pub last_scrub: Option<ScrubRecord>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskRecord {
    pub id: DiskId,
    pub serial: u64,
    pub place: Place,
    /// Segments that went on without the disk. Its copies may be of full length, yet have holes.
    pub suspects: BTreeSet<SegmentId>,
    pub errors: ErrorRecord,
}

// These two mirror types of `report`, so that a new JSON field cannot change the format.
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

/// Where a directory was last seen.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Place {
    path: Vec<u8>,
    mount_point: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayoutRecord {
    pub id: LayoutId,
    pub spec: String,
    pub data_packets: usize,
    /// The packets of each slot.
    pub incidence: Vec<Vec<usize>>,
    /// The disk in each slot.
    pub disks: Vec<DiskId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct JournalRecord {
    pub id: SegmentId,
    pub layout: LayoutId,
    pub salt: u64,
    /// Its length once it is sealed. Only the last journal segment can be without.
    pub rows: Option<u32>,
}

/// Why a label file cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum LabelError {
    #[error("its label is damaged")]
    Damaged,
    #[error("its label has {0}, which this frfs does not know; use a newer frfs")]
    Unknown(String),
}

impl Place {
    pub fn new(path: &Path, mount_point: &Path) -> Place {
        Place {
            path: path.as_os_str().as_bytes().to_vec(),
            mount_point: mount_point.as_os_str().as_bytes().to_vec(),
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    pub fn mount_point(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.mount_point))
    }
}

impl DiskRecord {
    pub fn new(id: DiskId, serial: u64, place: Place) -> DiskRecord {
        DiskRecord {
            id,
            serial,
            place,
            suspects: BTreeSet::new(),
            errors: ErrorRecord::default(),
        }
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

    /// The recorded mount point that `path` belongs on, if it is now on one further up. Disks can
    /// change paths, so it does not matter whose the mount point is.
    pub fn unmounted(&self, path: &Path, now_on: &Path) -> Option<&Path> {
        let places = self
            .disks
            .iter()
            .map(|disk| &disk.place)
            .chain(&self.spares);
        (places.map(Place::mount_point))
            .find(|recorded| path.starts_with(recorded) && !now_on.starts_with(recorded))
    }

    /// Whether a layout has the disk. One that none has is joining a reshape, or has left.
    pub fn needs(&self, id: DiskId) -> bool {
        self.layouts.iter().any(|layout| layout.disks.contains(&id))
    }

    /// Whether the parts refer to each other as the rest of frfs assumes.
    fn is_coherent(&self) -> bool {
        let ids: BTreeSet<_> = self.disks.iter().map(|disk| disk.id).collect();
        let layout_fits = |layout: &LayoutRecord| {
            let used: BTreeSet<_> = layout.disks.iter().copied().collect();
            used.len() == layout.disks.len()
                && used.len() == layout.incidence.len()
                && used.is_subset(&ids)
        };
        let has_layout = |id| self.layouts.iter().any(|layout| layout.id == id);
        let mut journals = self.journals.iter();
        ids.len() == self.disks.len()
            && self.history.last().is_some_and(|v| v.change < 1 << 62)
            && self.next_id < 1 << 30
            && ids.iter().all(|id| id.0 < self.next_id)
            && (1..=MAX_LAYOUTS).contains(&self.layouts.len())
            && self.layouts.iter().all(layout_fits)
            && journals.all(|journal| has_layout(journal.layout))
            && self
                .journals
                .windows(2)
                .all(|pair| pair[0].rows.is_some() && pair[0].id < pair[1].id)
    }
}

impl Label {
    pub fn encode(&self) -> Vec<u8> {
        let features: [&str; 0] = [];
        let body = postcard::to_stdvec(&(&features[..], self)).expect("labels serialise");
        seal(FORMAT_VERSION, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Label, LabelError> {
        let (version, body) = unseal(bytes).ok_or(LabelError::Damaged)?;
        if version != FORMAT_VERSION {
            return Err(LabelError::Unknown(format!("format version {version}")));
        }
        let (features, body) =
            postcard::take_from_bytes::<Vec<&str>>(body).map_err(|_| LabelError::Damaged)?;
        if let Some(feature) = features.first() {
            return Err(LabelError::Unknown(format!("the feature {feature:?}")));
        }
        postcard::from_bytes::<Label>(body)
            .ok()
            .filter(|label| label.manifest.is_coherent())
            .ok_or(LabelError::Damaged)
    }

    /// Reads the label of a directory that has one.
    pub fn load(store: &dyn Store) -> io::Result<Result<Label, LabelError>> {
        let len = store.len(LABEL)?;
        if len > MAX_LABEL_BYTES {
            return Ok(Err(LabelError::Damaged));
        }
        let mut buf = Buf::scratch((len as usize).next_multiple_of(BLOCK_BYTES));
        let read = store.read(LABEL, 0, &mut buf)?;
        Ok(Label::decode(&buf[..read]))
    }

    /// Replaces the directory's label, atomically and durably.
    pub fn store(&self, store: &dyn Store) -> io::Result<()> {
        let bytes = Buf::padded(&self.encode());
        let file = store.writer(NEW_LABEL, true)?;
        file.write(0, &[&bytes])?;
        file.truncate(bytes.len() as u64)?;
        file.sync()?;
        drop(file);
        store.rename(NEW_LABEL, LABEL)?;
        store.sync_dir()?;
        store.check()
    }
}

/// Wraps a body in the envelope that every format version keeps.
fn seal(version: u32, body: &[u8]) -> Vec<u8> {
    let len = body.len() as u32;
    let mut bytes = [MAGIC, &version.to_le_bytes()[..], &len.to_le_bytes(), body].concat();
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

fn unseal(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (version, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let covered = &bytes[..bytes.len() - rest.len()];
    (*rest.first_chunk()? == xxh3_64(covered).to_le_bytes())
        .then_some((u32::from_le_bytes(*version), body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_versions_and_features_are_refused_by_name() {
        let refusal = |bytes: Vec<u8>| Label::decode(&bytes).unwrap_err().to_string();
        assert!(refusal(seal(7, b"anything")).contains("format version 7"));
        let body = postcard::to_stdvec(&vec!["snapshots"]).unwrap();
        assert!(refusal(seal(FORMAT_VERSION, &body)).contains("\"snapshots\""));
    }
}

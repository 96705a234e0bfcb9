//! The label and the segment records of format version 1, and their conversion to version 2.
//! These bytes are released: never change a field here.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::manifest::{self as v2, Mounting, Role};
use super::{DiskId, Format, LayoutId, PoolId, SegmentId};

#[derive(Deserialize)]
pub struct Label {
    pool: PoolId,
    disk: DiskId,
    serial: u64,
    promised: u32,
    confirmed: Version,
    manifest: Manifest,
}

/// The term, the change and the nonce.
#[derive(Deserialize)]
struct Version(u32, u64, u64);

#[derive(Deserialize)]
struct Manifest {
    history: Vec<Version>,
    next_id: u32,
    disks: Vec<Disk>,
    /// New segments use the last.
    layouts: Vec<Layout>,
    journals: Vec<Journal>,
    spares: Vec<Place>,
    /// When it ended, the errors found, and the errors fixed.
    last_scrub: Option<(u64, u64, u64)>,
}

#[derive(Deserialize)]
struct Disk {
    id: DiskId,
    serial: u64,
    place: Place,
    suspects: BTreeSet<SegmentId>,
    /// Of reads, writes and checksums.
    errors: (u64, u64, u64),
}

#[derive(Deserialize)]
struct Place {
    path: Vec<u8>,
    mount_point: Vec<u8>,
}

#[derive(Deserialize)]
struct Layout {
    id: LayoutId,
    spec: String,
    data_packets: usize,
    incidence: Vec<Vec<usize>>,
    disks: Vec<DiskId>,
}

#[derive(Deserialize)]
struct Journal {
    id: SegmentId,
    layout: LayoutId,
    salt: u64,
    rows: Option<u32>,
}

#[derive(Deserialize)]
pub enum SegmentRecord {
    Stripes {
        id: SegmentId,
        layout: LayoutId,
        salt: u64,
        runs: Vec<(u32, u32)>,
    },
    Tail {
        id: SegmentId,
        offset: usize,
        bytes: Vec<u8>,
    },
    Free {
        id: SegmentId,
    },
}

impl From<Version> for v2::Version {
    fn from(Version(term, change, nonce): Version) -> v2::Version {
        v2::Version {
            term,
            change,
            nonce,
        }
    }
}

impl From<Place> for v2::Place {
    fn from(place: Place) -> v2::Place {
        v2::Place {
            path: place.path,
            mount: Mounting {
                point: place.mount_point,
                root: Vec::new(),
            },
        }
    }
}

impl Label {
    /// `None` if its parts do not fit together.
    pub fn upgrade(self) -> Option<super::label::Label> {
        Some(super::label::Label {
            pool: self.pool,
            disk: self.disk,
            serial: self.serial,
            promised: self.promised,
            confirmed: self.confirmed.into(),
            manifest: self.manifest.upgrade()?,
        })
    }
}

impl Manifest {
    fn upgrade(self) -> Option<v2::Manifest> {
        let (newest, older) = self.layouts.split_last()?;
        let disk = |old: Disk| {
            let role = match newest.disks.contains(&old.id) {
                true => Role::Active,
                false => Role::Leaving,
            };
            let (read, write, checksum) = old.errors;
            v2::DiskRecord {
                suspects: old.suspects,
                // Version 1 did not record it.
                behind: true,
                errors: v2::ErrorRecord {
                    read,
                    write,
                    checksum,
                },
                ..v2::DiskRecord::new(old.id, old.serial, old.place.into(), role)
            }
        };
        let journal = |old: &Journal| {
            let layout = self.layouts.iter().find(|layout| layout.id == old.layout)?;
            Some(v2::JournalRecord {
                id: old.id,
                layout: old.layout,
                salt: old.salt,
                rows: old.rows,
                seats: layout.disks.clone(),
                format: Format::V1,
            })
        };
        let layout = |old: &Layout| v2::LayoutRecord {
            id: old.id,
            spec: old.spec.clone(),
            data_packets: old.data_packets,
            incidence: old.incidence.clone(),
            slots: Some(old.disks.clone()),
            first_seats: old.disks.clone(),
        };
        let scrub = |(finished_at, errors_found, errors_fixed)| v2::ScrubRecord {
            finished_at,
            errors_found,
            errors_fixed,
        };
        Some(v2::Manifest {
            history: self.history.into_iter().map(Into::into).collect(),
            next_id: self.next_id,
            disks: self.disks.into_iter().map(disk).collect(),
            former_voters: older.iter().map(|layout| layout.disks.clone()).collect(),
            layouts: self.layouts.iter().map(layout).collect(),
            data_layout: newest.id,
            journal_layout: newest.id,
            journals: self.journals.iter().map(journal).collect::<Option<_>>()?,
            spares: self.spares.into_iter().map(Into::into).collect(),
            scrub: None,
            last_scrub: self.last_scrub.map(scrub),
        })
    }
}

impl From<SegmentRecord> for super::commit::SegmentRecord {
    fn from(record: SegmentRecord) -> Self {
        match record {
            SegmentRecord::Stripes {
                id,
                layout,
                salt,
                runs,
            } => Self::Segment {
                id,
                layout,
                salt,
                runs,
                seats: Vec::new(),
                lost: Vec::new(),
            },
            SegmentRecord::Tail { id, offset, bytes } => Self::Tail { id, offset, bytes },
            SegmentRecord::Free { id } => Self::Free { id },
        }
    }
}

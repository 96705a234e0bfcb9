//! The names of the files in a disk's directory.

use super::{DiskId, PoolId, SegmentId};

/// What every name begins with.
pub const PREFIX: &str = "frfs";
/// The label.
pub const LABEL: &str = "frfs.label";
/// The next label, until it is renamed into place.
pub const NEW_LABEL: &str = "frfs.label.new";
/// Ballast, which is removed when the filesystem is too full for a commit or a label.
pub const RESERVE: &str = "frfs.reserve";

/// Whether a file is ours but holds nothing, so that a directory with only such files is blank.
pub fn is_leftover(name: &str) -> bool {
    name == NEW_LABEL || name == RESERVE
}

/// What a segment's file on one disk is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// It holds the packets of one slot.
    Share,
    /// It is empty, and says that the share beside it may have holes.
    Marker,
}

/// A file that belongs to a segment. Its name says whose it is, even if the label is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentFile {
    pub pool: PoolId,
    pub disk: DiskId,
    pub segment: SegmentId,
    pub part: Part,
}

impl SegmentFile {
    pub fn name(self) -> String {
        let ending = match self.part {
            Part::Share => "seg",
            Part::Marker => "partial",
        };
        let (pool, disk, segment) = (self.pool, self.disk.0, self.segment);
        format!("{PREFIX}-{pool}-{disk}-{segment}.{ending}")
    }

    pub fn parse(name: &str) -> Option<SegmentFile> {
        let (stem, ending) = name.split_once('.')?;
        let mut fields = stem.split('-').skip(1);
        let file = SegmentFile {
            pool: PoolId(u64::from_str_radix(fields.next()?, 16).ok()?),
            disk: DiskId(fields.next()?.parse().ok()?),
            segment: SegmentId(u64::from_str_radix(fields.next()?, 16).ok()?),
            part: match ending {
                "partial" => Part::Marker,
                _ => Part::Share,
            },
        };
        // Only the exact spelling is ours to delete.
        (file.name() == name).then_some(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_exact_names_parse() {
        let name = "frfs-00000000000000ab-7-0000000200000001.seg";
        let file = SegmentFile::parse(name).unwrap();
        assert_eq!((file.pool.0, file.disk.0), (0xab, 7));
        assert_eq!(file.segment, SegmentId::new(2, 1));
        for other in [&format!("{name}.bak"), "frfs-ab-7-1.seg", LABEL, ""] {
            assert_eq!(SegmentFile::parse(other), None);
        }
    }
}

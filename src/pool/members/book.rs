//! The manifest in memory, and what is known to be on the disks.

use std::sync::Arc;

use super::{Member, Members, Pen};
use crate::format::SegmentId;
use crate::format::label::Label;
use crate::format::manifest::Manifest;

pub struct Book {
    /// The label that was last chosen or confirmed, of any disk.
    saved: Arc<Label>,
    current: Arc<Manifest>,
    /// Whether `current` has changes on which the next write or deletion depends.
    urgent: bool,
}

impl Book {
    pub fn new(label: Label) -> Book {
        Book {
            current: Arc::new(label.manifest.clone()),
            saved: Arc::new(label),
            urgent: false,
        }
    }
}

impl Members {
    /// The manifest, with the changes that have not been saved.
    pub fn manifest(&self) -> Arc<Manifest> {
        self.book.lock().current.clone()
    }

    /// The label that was last chosen or confirmed, of any disk.
    pub fn saved(&self) -> Arc<Label> {
        self.book.lock().saved.clone()
    }

    pub fn is_urgent(&self) -> bool {
        self.book.lock().urgent
    }

    /// Makes a change that must be durable before the next commit, or removal of a file.
    pub fn edit<T>(&self, _: &mut Pen, edit: impl FnOnce(&mut Manifest) -> T) -> T {
        let mut book = self.book.lock();
        book.urgent = true;
        edit(Arc::make_mut(&mut book.current))
    }

    /// Makes a change that a crash may safely forget.
    pub fn note<T>(&self, edit: impl FnOnce(&mut Manifest) -> T) -> T {
        edit(Arc::make_mut(&mut self.book.lock().current))
    }

    /// Notes that a label is confirmed. The pen has kept out any urgent edit since it was copied.
    pub(super) fn note_saved(&self, _: &mut Pen, mut label: Label) {
        let mut book = self.book.lock();
        label.promised = label.promised.max(book.saved.promised);
        (book.saved, book.urgent) = (Arc::new(label), false);
    }

    /// Notes that someone has claimed a term.
    pub fn note_promise(&self, term: u32) {
        let saved = &mut self.book.lock().saved;
        if term > saved.promised {
            Arc::make_mut(saved).promised = term;
        }
    }

    /// Whether a member's share of a segment would prove nothing by its length after a crash now.
    pub fn is_distrusted_durably(&self, member: &Member, segment: SegmentId) -> bool {
        let book = self.book.lock();
        let saved = book.saved.manifest.disk(member.id);
        saved.is_some_and(|d| d.distrusts(segment) || Some(d.serial) != member.serial())
            && (book.current.disk(member.id)).is_some_and(|disk| disk.distrusts(segment))
    }

    /// Moves a member's counts of errors into the manifest.
    pub fn collect_errors(&self, member: &Member) {
        let new = std::mem::take(&mut *member.disk.errors());
        let recent = self.manifest().disk(member.id).map(|d| d.recent_errors);
        if new == Default::default() && recent == Some(member.recent_errors()) {
            return;
        }
        self.note(|manifest| {
            if let Some(disk) = manifest.disk_mut(member.id) {
                disk.errors.read = disk.errors.read.saturating_add(new.read);
                disk.errors.write = disk.errors.write.saturating_add(new.write);
                disk.errors.checksum = disk.errors.checksum.saturating_add(new.checksum);
                disk.recent_errors = member.recent_errors();
            }
        });
    }
}

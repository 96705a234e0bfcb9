//! A set of disks with their room, and what a code can store on them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::Space;
use crate::code::{Drive, Rules};
use crate::disk;
use crate::format::manifest::Role;
use crate::format::{DiskId, LayoutId};
use crate::pool::members::Member;
use crate::pool::segments::{Kind, Layout};
use crate::pool::settings::Settings;

/// Files that each disk must be able to create: a label, a journal, a marker, open segments.
const SPARE_FILES: u64 = 6;

/// What each disk of a spread pool keeps free, for labels and for a commit that ends a journal
/// segment. In other pools, every disk has its part of the journal's reserve.
const SLACK_BYTES: u64 = 256 << 10;

/// A disk that segments sit on, or would.
#[derive(Clone)]
pub struct Candidate {
    pub id: DiskId,
    pub path: PathBuf,
    /// Its filesystem. A disk that is absent will want its part back of one that it shared.
    pub space: Option<disk::Space>,
    pub online: bool,
}

/// Disks, with what is free on each.
pub struct Stock {
    pub rules: Rules,
    pub drives: Vec<Drive>,
    /// The same disks, each with what it would have free if it held no share.
    empty: Vec<Drive>,
    layout: Arc<Layout>,
    /// For each layout: the bytes of all its shares, and the data that they hold.
    stored: BTreeMap<LayoutId, (u64, u64)>,
}

/// The data that fits in a layout.
pub struct Room {
    pub free_bytes: u64,
    /// The same, once the segments of the other layouts are gone and every share sits as it should.
    pub final_bytes: u64,
    /// By how much the segments that stay would then overflow.
    pub short_bytes: u64,
    /// What the segments of the other layouts hold.
    pub moving_bytes: u64,
}

impl Space {
    /// A disk of the manifest.
    pub fn candidate(&self, id: DiskId) -> Candidate {
        let place = (self.members.manifest().disk(id)).map(|disk| disk.place.clone());
        let place = place.unwrap_or_default();
        let own = self.members.get(id).filter(|member| member.is_usable());
        let shares_mount = |other: &Member| other.is_usable() && other.mount == place.mount;
        let neighbour = || self.members.such_that(shares_mount).pop();
        // A stale disk that cannot hold its shares is as good as absent, and must stop nobody.
        let is_hopeless = |member: &Member| {
            !member.has_overflowed() && member.absent_bytes() > member.space().free_bytes
        };
        Candidate {
            id,
            path: place.path().to_owned(),
            online: own.as_ref().is_some_and(|member| !is_hopeless(member)),
            space: own.or_else(neighbour).map(|member| member.space()),
        }
    }

    /// The member's part of the free bytes of its filesystem.
    pub fn free_on(&self, member: &Member) -> u64 {
        let space = member.space();
        let sharing = (self.members).such_that(|m| m.space().filesystem == space.filesystem);
        space.free_bytes / sharing.len().max(1) as u64
    }

    /// What `disks` offer to `layout`. A spread pool gives the settings that name its zones.
    pub fn stock_of(
        &self,
        layout: Arc<Layout>,
        disks: &[Candidate],
        spread: Option<&Settings>,
    ) -> Stock {
        let (manifest, roster) = (self.members.manifest(), self.members.roster());
        let (mut held, mut stored) = (BTreeMap::<u64, u64>::new(), BTreeMap::new());
        for ((disk, layout), seated) in self.segments.seated() {
            stored.entry(layout).or_insert((0, 0)).0 += seated.bytes;
            // A disk that is replaced keeps its files.
            let stays_full = matches!(manifest.role_of(disk), Some(Role::ReplacedBy(_)));
            if let Some(member) = roster.get(&disk).filter(|_| !stays_full) {
                *held.entry(member.space().filesystem).or_default() += seated.bytes;
            }
        }
        for member in roster.values() {
            let held = held.entry(member.space().filesystem).or_default();
            *held = held.saturating_sub(member.absent_bytes());
        }
        for (&id, (shares, data)) in &mut stored {
            let layout = self.members.layout(id);
            *data = layout.data_in(*shares / layout.slot_count() as u64);
        }
        // The journal may double before a checkpoint begins, and all of it stays until that ends.
        let journals = self.segments.bytes(Kind::Journal) / self.segment_bytes(Kind::Journal);
        let spare_files = SPARE_FILES + 3 * journals;
        let paths = disks.iter().map(|disk| disk.path.as_path());
        let zones = spread.unwrap_or(&Settings::default()).zone_numbers(paths);
        let drives = |freed: &BTreeMap<u64, u64>| {
            let free = |space: disk::Space| {
                let same = |other: &&Candidate| {
                    (other.space).is_some_and(|other| other.filesystem == space.filesystem)
                };
                let sharing = disks.iter().filter(same).count() as u64;
                let freed = freed.get(&space.filesystem).copied().unwrap_or(0);
                let bytes = match space.free_files / sharing < spare_files {
                    true => freed,
                    false => space.free_bytes.saturating_add(freed),
                };
                (bytes / sharing).saturating_sub(spread.map_or(0, |_| SLACK_BYTES))
            };
            let drive = |(disk, &zone): (&Candidate, _)| Drive {
                key: disk.id.0,
                free: disk.space.map_or(0, free),
                zone,
                online: disk.online,
            };
            disks.iter().zip(&zones).map(drive).collect()
        };
        Stock {
            rules: Rules::new(&layout.code, spread.is_some_and(Settings::is_zoned)),
            drives: drives(&BTreeMap::new()),
            empty: drives(&held),
            layout,
            stored,
        }
    }

    /// The active disks, for the layout of new data.
    pub fn stock(&self) -> Stock {
        let manifest = self.members.manifest();
        let active: Vec<_> = manifest.active().map(|d| self.candidate(d.id)).collect();
        let zoned = manifest.is_spread().then(|| self.context.settings());
        self.stock_of(self.members.data_layout(), &active, zoned.as_deref())
    }
}

impl Stock {
    pub fn position(&self, disk: DiskId) -> Option<usize> {
        self.drives.iter().position(|drive| drive.key == disk.0)
    }

    /// What each slot holds, of the layouts for which `stays` holds.
    fn slot_bytes(&self, stays: impl Fn(LayoutId) -> bool) -> u64 {
        let staying = self.stored.iter().filter(|&(&id, _)| stays(id));
        staying.map(|(_, bytes)| bytes.0).sum::<u64>() / self.layout.slot_count() as u64
    }

    /// The online disks beyond those that one segment needs.
    fn extra_disks(&self) -> Option<usize> {
        let online = self.drives.iter().filter(|drive| drive.online).count();
        online.checked_sub(self.layout.slot_count())
    }

    /// What each slot could hold in all, without the `lost` largest of the online disks.
    fn slot_capacity(&self, lost: usize) -> u64 {
        let mut left = self.empty.clone();
        for _ in 0..lost {
            let online = left.iter_mut().filter(|drive| drive.online);
            if let Some(largest) = online.max_by_key(|drive| drive.free) {
                largest.online = false;
            }
        }
        self.rules.room(&left)
    }

    /// The room, if the layouts for which `stays` holds stay, and the room to rebuild the
    /// `reserve` largest disks is kept back.
    pub fn room(&self, stays: impl Fn(LayoutId) -> bool, reserve: usize) -> Room {
        let moving = self.stored.iter().filter(|&(&id, _)| !stays(id));
        let moving_bytes = moving.map(|(_, bytes)| bytes.1).sum();
        let (free, used) = (self.rules.room(&self.drives), self.slot_bytes(&stays));
        // The disks that are lost already are the ones that the reserve was for.
        let offline = self.drives.iter().filter(|drive| !drive.online).count();
        let capacity = match self.extra_disks() {
            Some(extra) => self.slot_capacity(reserve.saturating_sub(offline).min(extra)),
            None if self.drives.len() == self.layout.slot_count() => self.slot_capacity(0),
            // There is nowhere to rebuild, so nothing is kept back for that.
            None => free.saturating_add(used),
        };
        Room {
            free_bytes: self.layout.data_in(free),
            final_bytes: self.layout.data_in(capacity.saturating_sub(used)),
            short_bytes: self.layout.data_in(used.saturating_sub(capacity)),
            moving_bytes,
        }
    }

    /// What each slot could still take if the shares sat ideally.
    pub fn ideal_room(&self) -> u64 {
        (self.slot_capacity(0)).saturating_sub(self.slot_bytes(|_| true))
    }

    /// What each slot could hold in all.
    pub fn capacity(&self) -> u64 {
        self.slot_capacity(0)
    }

    /// By how much data the online disks would overflow, were the `lost` largest of them to be
    /// rebuilt on the rest, with `floor` left free on each. `None` if the rest are too few.
    pub fn shortfall(&self, lost: usize, floor: u64) -> Option<u64> {
        self.extra_disks().filter(|&extra| extra >= lost)?;
        let needed = self.slot_bytes(|_| true) + floor;
        Some((self.layout).data_in(needed.saturating_sub(self.slot_capacity(lost))))
    }
}

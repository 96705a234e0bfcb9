//! Simulated disks, as unkind as the [`Store`] and [`Writer`] contracts allow.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::disk::{Lock, Machine, Open, Space, Store, Visit, Writer};
use crate::format::block::BLOCK_BYTES;
use crate::format::label::Label;
use crate::format::manifest::Mounting;

const SECTOR_BYTES: usize = 512;

#[derive(Clone)]
pub struct Simulated(pub Arc<Mutex<World>>);

pub struct World {
    pub rng: Rng,
    /// Stands still until a test moves it.
    pub clock: Instant,
    pub disks: Vec<Drive>,
    files: Vec<File>,
    /// The changes that may still be made before the process dies.
    pub fuse: u64,
    /// Whether writes still land after that, though no sync does: those of the other disks' threads.
    pub lingers: bool,
    /// The disk that was being changed when the fuse ran out.
    pub last_changed: usize,
    /// What another thread does in the midst of some changes.
    pub meanwhile: Option<Arc<dyn Fn() + Send + Sync>>,
    /// Every term that any label has had, with its nonce.
    pub terms: BTreeSet<(u32, u64)>,
}

#[derive(Default)]
pub struct Drive {
    /// While set, it is not at its path.
    pub away: bool,
    /// Files whose names end so give errors when they are read.
    pub unreadable: Option<String>,
    /// The changes that it accepts before it fails one.
    pub fails_after: Option<u64>,
    /// Rises when it is wiped, which cuts off those who have it open.
    generation: u64,
    entries: BTreeMap<String, usize>,
    durable_entries: BTreeMap<String, usize>,
    /// Each is atomic: names, and the files that they come to refer to.
    unsynced: Vec<Vec<(String, Option<usize>)>>,
}

#[derive(Default)]
struct File {
    bytes: Vec<u8>,
    /// What the unsynced changes replaced, and the length that is durable.
    undo: Vec<(usize, Vec<u8>)>,
    durable_len: usize,
}

impl File {
    /// Loses or garbles any sectors of the unsynced writes.
    fn lose_unsynced(&mut self, rng: &mut Rng) {
        let whole = rng.bool();
        for (offset, old) in std::mem::take(&mut self.undo).into_iter().rev() {
            let fate = rng.u8(..3);
            for (at, sector) in (offset..)
                .step_by(SECTOR_BYTES)
                .zip(old.chunks(SECTOR_BYTES))
            {
                let lost = fate == 0 || (fate == 1 && rng.u8(..24) == 0);
                if let Some(now) = self.bytes.get_mut(at..at + sector.len()).filter(|_| lost) {
                    match rng.u8(..8) {
                        0 => rng.fill(now),
                        _ => now.copy_from_slice(sector),
                    }
                }
            }
        }
        if !whole && self.bytes.len() > self.durable_len {
            self.bytes
                .truncate(rng.usize(self.durable_len..=self.bytes.len()));
        }
        self.durable_len = self.bytes.len();
    }
}

fn enter(entries: &mut BTreeMap<String, usize>, change: &[(String, Option<usize>)]) {
    for (name, file) in change {
        match file {
            Some(file) => entries.insert(name.clone(), *file),
            None => entries.remove(name),
        };
    }
}

impl Drive {
    fn change(&mut self, change: Vec<(String, Option<usize>)>) {
        enter(&mut self.entries, &change);
        self.unsynced.push(change);
    }

    pub fn wipe(&mut self) {
        *self = Drive {
            generation: self.generation + 1,
            ..Drive::default()
        };
    }
}

impl World {
    pub fn machine(seed: u64, disks: usize) -> Simulated {
        Simulated(Arc::new(Mutex::new(World {
            rng: Rng::with_seed(seed),
            clock: Instant::now(),
            disks: (0..disks).map(|_| Drive::default()).collect(),
            files: Vec::new(),
            fuse: u64::MAX,
            lingers: false,
            last_changed: 0,
            meanwhile: None,
            terms: BTreeSet::new(),
        })))
    }

    pub fn cut_power(&mut self) {
        for file in &mut self.files {
            file.lose_unsynced(&mut self.rng);
        }
        for disk in &mut self.disks {
            for change in std::mem::take(&mut disk.unsynced) {
                if self.rng.bool() {
                    enter(&mut disk.durable_entries, &change);
                }
            }
            disk.entries = disk.durable_entries.clone();
        }
    }

    /// Flips a bit in some blocks of a disk's segment files.
    pub fn rot(&mut self, disk: usize) {
        for (name, &file) in &self.disks[disk].entries {
            for block in self.files[file].bytes.chunks_mut(BLOCK_BYTES) {
                if name.ends_with(".seg") && self.rng.u8(..6) == 0 {
                    block[self.rng.usize(..block.len())] ^= 1;
                }
            }
        }
    }
}

pub fn path_of(disk: usize) -> PathBuf {
    PathBuf::from(format!("/{disk}"))
}

pub fn disk_at(path: &Path) -> usize {
    path.to_str().unwrap()[1..].parse().unwrap()
}

impl Machine for Simulated {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn Store>> {
        if path == Path::new("/") {
            return Err(Errno::ACCESS.into());
        }
        let (world, disk) = (self.0.lock(), disk_at(path));
        if world.disks[disk].away {
            assert!(
                how == Open::Existing,
                "a disk was made on an empty mount point"
            );
            return Err(Errno::NOENT.into());
        }
        Ok(Arc::new(Opened {
            world: self.0.clone(),
            disk,
            generation: world.disks[disk].generation,
        }))
    }

    fn mounting(&self, path: &Path) -> io::Result<Mounting> {
        let away = self.0.lock().disks[disk_at(path)].away;
        let root = Path::new("/");
        Ok(Mounting::new(if away { root } else { path }, root))
    }

    fn random(&self) -> u64 {
        self.0.lock().rng.u64(..)
    }

    fn now(&self) -> Instant {
        self.0.lock().clock
    }

    fn threaded(&self) -> bool {
        false
    }
}

#[derive(Clone)]
struct Opened {
    world: Arc<Mutex<World>>,
    disk: usize,
    generation: u64,
}

impl Opened {
    fn world(&self) -> io::Result<parking_lot::MutexGuard<'_, World>> {
        let world = self.world.lock();
        let disk = &world.disks[self.disk];
        match disk.away || disk.generation != self.generation {
            true => Err(Errno::NOENT.into()),
            false => Ok(world),
        }
    }

    /// The world, if one more change may be made to this disk.
    fn changing(&self, syncs: bool) -> io::Result<parking_lot::MutexGuard<'_, World>> {
        let mut world = self.world()?;
        if world.fuse > 0 {
            (world.fuse, world.last_changed) = (world.fuse - 1, self.disk);
        } else if syncs || !world.lingers {
            return Err(Errno::IO.into());
        }
        let countdown = &mut world.disks[self.disk].fails_after;
        let fails = *countdown == Some(0);
        *countdown = countdown.and_then(|left| left.checked_sub(1));
        match fails {
            true => Err(Errno::IO.into()),
            false => Ok(world),
        }
    }

    fn find(&self, world: &World, name: &str) -> io::Result<usize> {
        Ok(*world.disks[self.disk]
            .entries
            .get(name)
            .ok_or(Errno::NOENT)?)
    }
}

impl Store for Opened {
    fn lock(&self, _: Lock) -> io::Result<()> {
        Ok(())
    }

    fn unlock(&self) {}

    fn list(&self, visit: Visit) -> io::Result<()> {
        let names: Vec<_> = self.world()?.disks[self.disk]
            .entries
            .keys()
            .cloned()
            .collect();
        let _ = names.iter().try_for_each(|name| visit(name));
        Ok(())
    }

    fn needs_listing(&self) -> bool {
        false
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        let world = self.world()?;
        Ok(world.files[self.find(&world, name)?].bytes.len() as u64)
    }

    fn read(&self, name: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let world = self.world()?;
        if world.disks[self.disk]
            .unreadable
            .as_ref()
            .is_some_and(|end| name.ends_with(end))
        {
            return Err(Errno::IO.into());
        }
        let bytes = &world.files[self.find(&world, name)?].bytes;
        io::Read::read(&mut bytes.get(offset as usize..).unwrap_or_default(), buf)
    }

    fn writer(&self, name: &str, how: Open) -> io::Result<Box<dyn Writer>> {
        let meanwhile = {
            let world = &mut *self.world.lock();
            world.meanwhile.clone().filter(|_| world.rng.u8(..4) == 0)
        };
        if let Some(work) = meanwhile {
            work();
        }
        let mut world = self.changing(false)?;
        if how == Open::Create && self.find(&world, name).is_err() {
            let file = world.files.len();
            world.files.push(File::default());
            world.disks[self.disk].change(vec![(name.into(), Some(file))]);
        }
        Ok(Box::new((self.clone(), self.find(&world, name)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut world = self.changing(false)?;
        let file = self.find(&world, from)?;
        let version =
            Label::decode(&world.files[file].bytes).map(|(label, _)| label.manifest.version());
        world
            .terms
            .extend(version.map(|version| (version.term, version.nonce)));
        world.disks[self.disk].change(vec![(from.into(), None), (to.into(), Some(file))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.changing(false)?.disks[self.disk].change(vec![(name.into(), None)]);
        Ok(())
    }

    fn sync_dir(&self) -> io::Result<()> {
        let disk = &mut self.changing(true)?.disks[self.disk];
        disk.unsynced.clear();
        disk.durable_entries = disk.entries.clone();
        Ok(())
    }

    fn check(&self) -> io::Result<()> {
        self.world().map(drop)
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space {
            filesystem: self.disk as u64,
            free_bytes: 8 << 20,
            free_files: 1000,
        })
    }
}

impl Writer for (Opened, usize) {
    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let file = &mut self.0.changing(false)?.files[self.1];
        let (start, data) = (offset as usize, parts.concat());
        let end = start + data.len();
        file.bytes.resize(file.bytes.len().max(end), 0);
        file.undo.push((start, file.bytes[start..end].to_vec()));
        file.bytes[start..end].copy_from_slice(&data);
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let file = &mut self.0.changing(false)?.files[self.1];
        file.bytes.resize(len as usize, 0);
        file.durable_len = file.durable_len.min(len as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.0.changing(true).map(drop);
        let world = &mut *self.0.world.lock();
        let file = &mut world.files[self.1];
        if outcome.is_ok() {
            file.undo.clear();
            file.durable_len = file.bytes.len();
        } else if world.fuse > 0 {
            // A failed sync drops the writes, and the next one would report success.
            file.lose_unsynced(&mut world.rng);
        }
        outcome
    }
}

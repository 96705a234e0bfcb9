//! Simulated disks, as unkind as the [`Store`] and [`Writer`] contracts allow.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::disk::{Lock, Machine, Open, Space, Store, Visit, Writer};
use crate::format::block::BLOCK_BYTES;
use crate::format::label::Label;
use crate::format::manifest::Mounting;

const SECTOR_BYTES: usize = 512;
const DRIVE_BYTES: u64 = 64 << 20;
/// How long a hung drive keeps each caller.
const HANG: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Simulated(pub Arc<Mutex<World>>);

#[derive(Clone)]
pub struct World {
    pub rng: Rng,
    /// Stands still until a test moves it.
    pub clock: Instant,
    pub disks: Vec<Drive>,
    files: Vec<File>,
    /// The changes that may still be made before the process dies.
    pub changes_left: u64,
    /// Whether writes still land after that, though no sync does: those of the other disks' threads.
    pub lingers: bool,
    /// The disk that was being changed when the process died.
    pub last_changed: usize,
    /// What another thread does in the midst of some changes.
    pub meanwhile: Option<Arc<dyn Fn() + Send + Sync>>,
    /// Every term that any label has had, with its nonce.
    pub terms: BTreeSet<(u32, u64)>,
}

#[derive(Clone, Default)]
pub struct Drive {
    pub capacity: u64,
    /// The part of that which another program has filled.
    pub filled: u64,
    /// What each read, write and sync takes.
    pub latency: Duration,
    /// While set, every call times out. Writes land all the same.
    pub hung: bool,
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

#[derive(Clone, Default)]
struct File {
    /// Shared with the forks of the world.
    bytes: Arc<Vec<u8>>,
    /// The unsynced writes with what they replaced, and the length that is durable.
    undo: Vec<(Range<usize>, Vec<u8>)>,
    durable_len: usize,
}

impl File {
    fn bytes(&mut self) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.bytes)
    }

    fn keep_unsynced(&mut self) {
        self.undo.clear();
        self.durable_len = self.bytes.len();
    }

    /// Loses or garbles any sectors of the unsynced writes.
    fn lose_unsynced(&mut self, rng: &mut Rng) {
        let whole = rng.bool();
        for (written, mut old) in std::mem::take(&mut self.undo).into_iter().rev() {
            let fate = rng.u8(..3);
            old.resize(written.len(), 0);
            for (at, sector) in written.step_by(SECTOR_BYTES).zip(old.chunks(SECTOR_BYTES)) {
                let lost = fate == 0 || (fate == 1 && rng.u8(..24) == 0);
                if lost && let Some(now) = self.bytes().get_mut(at..at + sector.len()) {
                    match rng.u8(..8) {
                        0 => rng.fill(now),
                        _ => now.copy_from_slice(sector),
                    }
                }
            }
        }
        if !whole && self.bytes.len() > self.durable_len {
            let len = rng.usize(self.durable_len..=self.bytes.len());
            self.bytes().truncate(len);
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
            capacity: self.capacity,
            ..Drive::default()
        };
    }

    /// Ends all that is wrong with it, except what has become of its files.
    pub fn recover(&mut self) {
        (self.away, self.hung, self.fails_after) = (false, false, None);
        (self.filled, self.latency) = (0, Duration::ZERO);
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(String::as_str)
    }
}

impl Simulated {
    /// A copy of the machine, on which a new process starts.
    pub fn fork(&self) -> Simulated {
        let mut world = self.0.lock().clone();
        (world.changes_left, world.meanwhile) = (u64::MAX, None);
        Simulated(Arc::new(Mutex::new(world)))
    }
}

impl World {
    pub fn machine(seed: u64, disks: usize) -> Simulated {
        let drive = Drive {
            capacity: DRIVE_BYTES,
            ..Drive::default()
        };
        Simulated(Arc::new(Mutex::new(World {
            rng: Rng::with_seed(seed),
            clock: Instant::now(),
            disks: vec![drive; disks],
            files: Vec::new(),
            changes_left: u64::MAX,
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

    /// Makes the writes to a disk's files durable, as its kernel would in time.
    pub fn write_back(&mut self, disk: usize) {
        for &file in self.disks[disk].entries.values() {
            self.files[file].keep_unsynced();
        }
    }

    pub fn free_bytes(&self, disk: usize) -> u64 {
        let drive = &self.disks[disk];
        let size = |&file: &usize| self.files[file].bytes.len().next_multiple_of(BLOCK_BYTES);
        let used: usize = drive.entries.values().map(size).sum();
        drive.capacity.saturating_sub(drive.filled + used as u64)
    }

    /// The bytes of the file of a disk whose name ends so, for a test to damage.
    pub fn file(&mut self, disk: usize, ending: &str) -> Option<&mut Vec<u8>> {
        let mut entries = self.disks[disk].entries.iter();
        let (_, &file) = entries.find(|(name, _)| name.ends_with(ending))?;
        Some(self.files[file].bytes())
    }

    /// Puts a durable file on a disk.
    pub fn put(&mut self, disk: usize, name: &str, bytes: Vec<u8>) {
        let drive = &mut self.disks[disk];
        drive.entries.insert(name.into(), self.files.len());
        drive.durable_entries.insert(name.into(), self.files.len());
        self.files.push(File {
            durable_len: bytes.len(),
            bytes: Arc::new(bytes),
            undo: Vec::new(),
        });
    }

    /// Lets the time pass that a disk takes to read, write or sync.
    fn transfer(&mut self, disk: usize) {
        self.clock += self.disks[disk].latency;
    }

    /// Fails, after a long wait, if a disk hangs.
    fn answer(&mut self, disk: usize) -> io::Result<()> {
        if self.disks[disk].hung {
            self.clock += HANG;
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(())
    }

    /// Flips a bit in some blocks of a disk's segment files.
    pub fn rot(&mut self, disk: usize) {
        for (name, &file) in &self.disks[disk].entries {
            for block in self.files[file].bytes().chunks_mut(BLOCK_BYTES) {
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
    drive_at(path).expect("it is a drive's path")
}

/// A fixture's labels have other paths too.
fn drive_at(path: &Path) -> Option<usize> {
    path.to_str()?[1..].parse().ok()
}

impl Machine for Simulated {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn Store>> {
        let (mut world, disk) = (self.0.lock(), drive_at(path).ok_or(Errno::NOENT)?);
        world.answer(disk)?;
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
        let away = drive_at(path).is_none_or(|disk| self.0.lock().disks[disk].away);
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
        let mut world = self.world.lock();
        let disk = &world.disks[self.disk];
        match disk.away || disk.generation != self.generation {
            true => Err(Errno::NOENT.into()),
            false => world.answer(self.disk).map(|()| world),
        }
    }

    /// The world, if one more change may be made to this disk.
    fn changing(&self, syncs: bool) -> io::Result<parking_lot::MutexGuard<'_, World>> {
        let mut world = self.world()?;
        if world.changes_left > 0 {
            (world.changes_left, world.last_changed) = (world.changes_left - 1, self.disk);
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
        let mut world = self.world()?;
        world.transfer(self.disk);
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
            free_bytes: self.world()?.free_bytes(self.disk),
            free_files: 1000,
        })
    }
}

impl Writer for (Opened, usize) {
    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let (opened, disk) = (&self.0, self.0.disk);
        let hung = std::mem::take(&mut opened.world.lock().disks[disk].hung);
        let changing = opened.changing(false).map(drop);
        let world = &mut *opened.world.lock();
        world.disks[disk].hung = hung;
        changing?;
        world.transfer(disk);
        let room = world.free_bytes(disk) as usize / BLOCK_BYTES * BLOCK_BYTES;
        let (file, start) = (&mut world.files[self.1], offset as usize);
        let wanted = start + parts.iter().map(|part| part.len()).sum::<usize>();
        let old_len = file.bytes.len();
        let end = wanted.min(old_len.next_multiple_of(BLOCK_BYTES) + room);
        if start < end {
            file.bytes().resize(old_len.max(end), 0);
            let old = file.bytes[start..old_len.clamp(start, end)].to_vec();
            file.undo.push((start..end, old));
            let mut place = &mut file.bytes()[start..end];
            for part in parts {
                io::Write::write(&mut place, part)?;
            }
        }
        world.answer(disk)?;
        match end < wanted {
            true => Err(Errno::NOSPC.into()),
            false => Ok(()),
        }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let file = &mut self.0.changing(false)?.files[self.1];
        file.bytes().resize(len as usize, 0);
        file.durable_len = file.durable_len.min(len as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.0.changing(true).map(drop);
        let world = &mut *self.0.world.lock();
        world.transfer(self.0.disk);
        let file = &mut world.files[self.1];
        if outcome.is_ok() {
            file.keep_unsynced();
        } else if world.changes_left > 0 {
            // A failed sync drops the writes, and the next one would report success.
            file.lose_unsynced(&mut world.rng);
        }
        outcome
    }
}

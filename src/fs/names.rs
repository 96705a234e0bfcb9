//! Directories, and the lives of inodes.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::flags::{changeable, extensible, live};
use super::space::METADATA_BYTES;
use super::{Fs, Ino, NAME_MAX, ROOT, Stat, Time, ensure, node};
use crate::tree::{Attr, FIRST_POSITION, Node, Tree, is_valid_name};

const MAX_TARGET_BYTES: usize = 4095;
const MAX_LINKS: u32 = 65_000;

/// An inode to be made.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct NewNode<'a> {
    /// Its type and permissions.
    pub mode: u32,
    /// Permissions to withhold, unless the directory has a default ACL.
    pub umask: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group, unless the directory is setgid.
    pub gid: u32,
    /// The device that it stands for.
    pub rdev: u32,
    /// Where a symbolic link points.
    pub target: &'a [u8],
}

/// What a rename does when the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rename {
    /// Removes it.
    Replace,
    /// Fails.
    NoReplace,
    /// Swaps the two.
    Exchange,
}

fn directory(tree: &Tree, dir: Ino) -> io::Result<Node<'_>> {
    let node = node(tree, dir)?;
    ensure(node.attr().is(libc::S_IFDIR), Errno::NOTDIR)?;
    Ok(node)
}

/// A directory that has not been removed, and in which `name` could be.
fn searchable<'a>(tree: &'a Tree, dir: Ino, name: &[u8]) -> io::Result<Node<'a>> {
    let directory = directory(tree, dir)?;
    ensure(name.len() <= NAME_MAX, Errno::NAMETOOLONG)?;
    ensure(is_valid_name(name), Errno::INVAL)?;
    ensure(directory.attr().links > 0, Errno::NOENT)?;
    Ok(directory)
}

/// What a name refers to, in a live directory that may gain entries. Only real entries count.
fn find(tree: &Tree, dir: Ino, name: &[u8]) -> io::Result<Option<Ino>> {
    searchable(tree, dir, name)?;
    let entries = extensible(tree, dir)?.directory();
    Ok(entries.and_then(|entries| Some(entries.find(name)?.ino)))
}

/// What a name refers to, if the flags of its directory and its inode let the name go.
fn find_removable(tree: &Tree, dir: Ino, name: &[u8]) -> io::Result<Option<Ino>> {
    let found = find(tree, dir, name)?;
    if let Some(ino) = found {
        changeable(tree, dir)?;
        changeable(tree, ino)?;
    }
    Ok(found)
}

/// The error for a name that is no real entry: `.frfs` can be seen, but not removed.
fn not_an_entry(tree: &Tree, dir: Ino, name: &[u8]) -> Errno {
    match tree.node(dir).and_then(|dir| dir.find(name)) {
        Some(_) => Errno::ROFS,
        None => Errno::NOENT,
    }
}

fn is_directory(tree: &Tree, ino: Ino) -> bool {
    tree.get(ino)
        .is_some_and(|inode| inode.directory().is_some())
}

/// Only an inode of the live tree can lose its name, so only there do references count.
fn add_reference(tree: &Tree, ino: Ino) {
    if let Some(inode) = tree.get(ino) {
        inode.references.fetch_add(1, SeqCst);
    }
}

fn refer(tree: &Tree, ino: Ino) -> io::Result<Stat> {
    add_reference(tree, ino);
    Ok(Stat::of(node(tree, ino)?))
}

/// Points a name at an inode, or removes it, and keeps the links of `..` right.
fn set_entry(tree: &mut Tree, dir: Ino, name: &[u8], to: Option<Ino>) -> io::Result<()> {
    let old = find(tree, dir, name)?;
    let [gained, lost] = [to, old].map(|ino| u32::from(ino.is_some_and(|i| is_directory(tree, i))));
    let now = Time::now();
    tree.set_entry(dir, name, to);
    tree.touch(dir, |attr| {
        attr.links = attr.links.saturating_add(gained).saturating_sub(lost);
        (attr.mtime, attr.ctime) = (now, now);
    });
    if let Some(ino) = to {
        tree.touch(ino, |attr| {
            attr.ctime = now;
            attr.parent = if gained == 1 { dir } else { 0 };
        });
    }
    Ok(())
}

/// Accounts for a name that an inode has lost.
fn drop_link(tree: &mut Tree, ino: Ino) {
    tree.touch(ino, |attr| {
        attr.links = if attr.is(libc::S_IFDIR) {
            0
        } else {
            attr.links.saturating_sub(1)
        };
        attr.ctime = Time::now();
    });
    free_if_unused(tree, ino);
}

fn is_unused(tree: &Tree, ino: Ino) -> bool {
    (tree.get(ino)).is_some_and(|i| i.attr.links == 0 && i.references.load(SeqCst) == 0)
}

fn free_if_unused(tree: &mut Tree, ino: Ino) -> bool {
    let unused = is_unused(tree, ino);
    if unused {
        tree.remove(ino);
    }
    unused
}

/// Fails unless `ino` is of the kind that may be removed as a directory, or as anything else.
fn check_removable(tree: &Tree, ino: Ino, as_directory: bool) -> io::Result<()> {
    match (
        tree.get(ino).and_then(|inode| inode.directory()),
        as_directory,
    ) {
        (Some(entries), true) => ensure(entries.is_empty(), Errno::NOTEMPTY),
        (Some(_), false) => Err(Errno::ISDIR.into()),
        (None, wrong) => ensure(!wrong, Errno::NOTDIR),
    }
}

/// Fails if `dir` is `ino` or lies below it.
fn check_outside(tree: &Tree, mut dir: Ino, ino: Ino) -> io::Result<()> {
    for _ in 0..tree.files() {
        ensure(dir != ino, Errno::INVAL)?;
        if dir == ROOT {
            return Ok(());
        }
        dir = live(tree, dir)?.attr.parent;
    }
    Err(Errno::LOOP.into())
}

/// Makes an inode as a child of `dir` would be, but enters it nowhere.
fn make(tree: &mut Tree, dir: Ino, node: NewNode, named: bool, term: u32) -> io::Result<Ino> {
    use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK};
    let (kind, parent) = (node.mode & libc::S_IFMT, extensible(tree, dir)?.attr);
    let kinds = [
        S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK,
    ];
    ensure(kinds.contains(&kind), Errno::INVAL)?;
    ensure(node.target.len() <= MAX_TARGET_BYTES, Errno::NAMETOOLONG)?;
    let inherited = Acl::of(tree, dir, acl::DEFAULT).filter(|_| kind != S_IFLNK);
    let allowed = inherited.as_ref().map_or(!node.umask, Acl::permissions);
    let setgid = parent.mode & libc::S_ISGID;
    let (mode, size) = match kind {
        S_IFLNK => (0o777, node.target.len() as u64),
        S_IFDIR => (node.mode & (0o7000 | allowed & 0o777) | setgid, 4096),
        _ => (node.mode & (0o7000 | allowed & 0o777), 0),
    };
    let links = u32::from(named) + u32::from(kind == S_IFDIR);
    let attr = Attr {
        uid: node.uid,
        gid: if setgid == 0 { node.gid } else { parent.gid },
        rdev: node.rdev,
        size,
        generation: term,
        ..Attr::new(kind | mode, links, Time::now())
    };
    let ino = tree.create(attr).ok_or(Errno::NOSPC)?;
    if kind == S_IFLNK {
        tree.set_target(ino, node.target);
    }
    if let Some(mut acl) = inherited {
        if kind == S_IFDIR {
            tree.set_xattr(ino, acl::DEFAULT, Some(acl.bytes()));
        }
        acl.set_permissions(mode);
        tree.set_xattr(ino, acl::ACCESS, acl.extended());
    }
    Ok(ino)
}

impl Fs {
    /// Finds a name, which may be `..`, or `.` of any inode. Takes a reference.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> io::Result<Stat> {
        let tree = &self.state.read().tree;
        let ino = match name {
            b"." => dir,
            b".." => node(tree, dir)?.attr().parent,
            _ => searchable(tree, dir, name)?
                .find(name)
                .ok_or(Errno::NOENT)?,
        };
        // A file handle may name a removed file that is still being freed.
        ensure(!is_unused(tree, ino), Errno::NOENT)?;
        refer(tree, ino)
    }

    /// Drops references. An inode with neither names nor references is freed.
    pub fn forget(&self, ino: Ino, count: u64) {
        let nameless = self.state.read().tree.get(ino).is_some_and(|inode| {
            let _ =
                (inode.references).fetch_update(SeqCst, SeqCst, |n| Some(n.saturating_sub(count)));
            inode.attr.links == 0
        });
        if nameless {
            let state = &mut *self.state.write();
            state.changes += u64::from(free_if_unused(&mut state.tree, ino));
        }
    }

    /// Makes an inode of any type. Takes a reference.
    pub fn create(&self, dir: Ino, name: &[u8], node: NewNode) -> io::Result<Stat> {
        self.modify(METADATA_BYTES + 4 * node.target.len() as u64, |state| {
            let tree = &mut state.tree;
            ensure(find(tree, dir, name)?.is_none(), Errno::EXIST)?;
            let ino = make(tree, dir, node, true, self.pool.term())?;
            set_entry(tree, dir, name, Some(ino))?;
            refer(tree, ino)
        })
    }

    /// Makes a file with no name, as `O_TMPFILE` does. Takes a reference.
    pub fn create_unnamed(&self, dir: Ino, node: NewNode) -> io::Result<Stat> {
        ensure(node.mode & libc::S_IFMT == libc::S_IFREG, Errno::INVAL)?;
        self.modify(METADATA_BYTES, |state| {
            let ino = make(&mut state.tree, dir, node, false, self.pool.term())?;
            refer(&state.tree, ino)
        })
    }

    /// Gives an inode another name. Takes a reference.
    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> io::Result<Stat> {
        self.modify(METADATA_BYTES, |state| {
            let tree = &mut state.tree;
            ensure(find(tree, dir, name)?.is_none(), Errno::EXIST)?;
            ensure(!is_directory(tree, ino), Errno::PERM)?;
            ensure(!is_unused(tree, ino), Errno::NOENT)?;
            // So `cp -l` and `ln` say that the snapshot is another filesystem, as elsewhere.
            ensure(!crate::tree::is_frozen(ino), Errno::XDEV)?;
            ensure(changeable(tree, ino)?.attr.links < MAX_LINKS, Errno::MLINK)?;
            set_entry(tree, dir, name, Some(ino))?;
            tree.touch(ino, |attr| attr.links += 1);
            refer(tree, ino)
        })
    }

    /// Removes a name of anything but a directory.
    pub fn unlink(&self, dir: Ino, name: &[u8]) -> io::Result<()> {
        self.remove(dir, name, false)
    }

    /// Removes an empty directory.
    pub fn rmdir(&self, dir: Ino, name: &[u8]) -> io::Result<()> {
        self.remove(dir, name, true)
    }

    fn remove(&self, dir: Ino, name: &[u8], as_directory: bool) -> io::Result<()> {
        self.modify(0, |state| {
            let tree = &mut state.tree;
            let ino =
                find_removable(tree, dir, name)?.ok_or_else(|| not_an_entry(tree, dir, name))?;
            check_removable(tree, ino, as_directory)?;
            set_entry(tree, dir, name, None)?;
            drop_link(tree, ino);
            Ok(())
        })
    }

    /// As `renameat2(2)`.
    pub fn rename(
        &self,
        dir: Ino,
        name: &[u8],
        new_dir: Ino,
        new_name: &[u8],
        how: Rename,
    ) -> io::Result<()> {
        self.rename_leaving((dir, name), (new_dir, new_name), how, None)
    }

    /// As [`Fs::rename`] with `RENAME_WHITEOUT`: the old name is left to a character device 0:0,
    /// which hides that name in the lower layers of an overlay. `owner` is its user and group.
    pub fn rename_with_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        owner: (u32, u32),
    ) -> io::Result<()> {
        ensure(how != Rename::Exchange, Errno::INVAL)?;
        let whiteout = NewNode {
            mode: libc::S_IFCHR,
            uid: owner.0,
            gid: owner.1,
            ..NewNode::default()
        };
        self.rename_leaving(from, to, how, Some(whiteout))
    }

    fn rename_leaving(
        &self,
        (dir, name): (Ino, &[u8]),
        (new_dir, new_name): (Ino, &[u8]),
        how: Rename,
        whiteout: Option<NewNode>,
    ) -> io::Result<()> {
        let charge = whiteout.map_or_else(|| self.charge_for(&[dir, new_dir]), |_| METADATA_BYTES);
        self.modify(charge, |state| {
            let tree = &mut state.tree;
            let ino =
                find_removable(tree, dir, name)?.ok_or_else(|| not_an_entry(tree, dir, name))?;
            let other = find_removable(tree, new_dir, new_name)?;
            let hides_snapshots = other.is_none() && node(tree, new_dir)?.find(new_name).is_some();
            ensure(!hides_snapshots, Errno::ROFS)?;
            ensure(other.is_none() || how != Rename::NoReplace, Errno::EXIST)?;
            ensure(other.is_some() || how != Rename::Exchange, Errno::NOENT)?;
            if other == Some(ino) {
                return Ok(());
            }
            check_outside(tree, new_dir, ino)?;
            let (swapped, replaced) = match how {
                Rename::Exchange => (other, None),
                _ => (None, other),
            };
            swapped.map_or(Ok(()), |other| check_outside(tree, dir, other))?;
            replaced.map_or(Ok(()), |other| {
                check_removable(tree, other, is_directory(tree, ino))
            })?;
            let whiteout = whiteout.map(|node| make(tree, dir, node, true, self.pool.term()));
            set_entry(tree, dir, name, swapped.or(whiteout.transpose()?))?;
            set_entry(tree, new_dir, new_name, Some(ino))?;
            replaced
                .into_iter()
                .for_each(|other| drop_link(tree, other));
            Ok(())
        })
    }

    /// Where a symbolic link points.
    pub fn read_link(&self, ino: Ino) -> io::Result<Vec<u8>> {
        let state = self.state.read();
        let link = node(&state.tree, ino)?;
        ensure(link.attr().is(libc::S_IFLNK), Errno::INVAL)?;
        Ok(link.target().to_vec())
    }

    /// Visits the entries after `offset`, which is 0 or that of an entry, `.` and `..` first.
    ///
    /// `visit` gets a name, its offset and its attributes, and returns whether it took the entry;
    /// if not, the listing ends. It must not call the `Fs`. With `reference`, a reference is taken
    /// to each entry taken, but for `.` and `..`.
    pub fn read_dir(
        &self,
        dir: Ino,
        offset: u64,
        reference: bool,
        mut visit: impl FnMut(&[u8], u64, &Stat) -> bool,
    ) -> io::Result<()> {
        let tree = &self.state.read().tree;
        let directory = directory(tree, dir)?;
        let dots = [(1, &b"."[..], dir), (2, b"..", directory.attr().parent)];
        let dots = dots.into_iter().filter(|dot| dot.0 > offset);
        for (position, name, ino) in dots.chain(directory.entries(offset.saturating_add(1))) {
            let Some(node) = tree.node(ino) else { continue };
            if !visit(name, position, &Stat::of(node)) {
                break;
            }
            if reference && position >= FIRST_POSITION {
                add_reference(tree, ino);
            }
        }
        Ok(())
    }
}

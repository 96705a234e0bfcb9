//! The options of `mount -o`.

use std::path::{Path, PathBuf};

use fuser::{MountOption as O, SessionACL};
use rustix::mount::MountFlags as F;

use super::device::kernel_passes_syncfs;
use crate::report::path_text;
use crate::{Error, Result};

/// Enough that requests which wait for a disk leave threads for those that need none.
const THREADS: usize = 16;

/// Each flag of `mount(2)`, after the option that sets it and the option that clears it.
const FLAGS: [(&str, Option<&str>, F); 8] = [
    ("ro", Some("rw"), F::RDONLY),
    ("nosuid", Some("suid"), F::NOSUID),
    ("nodev", Some("dev"), F::NODEV),
    ("noexec", Some("exec"), F::NOEXEC),
    ("noatime", Some("atime"), F::NOATIME),
    ("sync", Some("async"), F::SYNCHRONOUS),
    ("dirsync", None, F::DIRSYNC),
    ("nosymfollow", Some("symfollow"), F::NOSYMFOLLOW),
];

/// These are in force already, mean nothing without access times, or are meant for mount(8).
const NO_EFFECT: &str = "defaults default_permissions acl user_xattr nonempty \
    relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime \
    iversion noiversion mand nomand silent loud \
    auto noauto nofail _netdev user nouser users nousers owner noowner group nogroup";
const NO_EFFECT_PREFIXES: [&str; 6] = ["x-", "X-", "comment=", "user=", "helper=", "uhelper="];
/// For a remount, mount(8) repeats these from the mount table.
const REPEATED_PREFIXES: [&str; 3] = ["user_id=", "group_id=", "seclabel"];
/// The labels of SELinux, which go to the kernel as they are.
const LABEL_PREFIXES: [&str; 4] = ["context=", "fscontext=", "defcontext=", "rootcontext="];

#[derive(Clone)]
pub struct Options {
    source: String,
    flags: F,
    users: SessionACL,
    labels: Vec<String>,
    syncfs: bool,
    remount: bool,
}

/// Splits at the commas that are not in double quotes.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let words = list.split(move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    words.filter(|word| !word.is_empty())
}

impl Options {
    pub fn parse(words: &[String], config: &Path) -> Result<Options> {
        let (list, root) = (words.join(","), rustix::process::geteuid().is_root());
        let mut options = Options {
            source: Options::source_name(config),
            // Root's defaults are those of a local filesystem.
            flags: if root {
                F::empty()
            } else {
                F::NOSUID | F::NODEV
            },
            users: SessionACL::Owner,
            labels: Vec::new(),
            syncfs: false,
            remount: split(&list).any(|word| word == "remount"),
        };
        split(&list).try_for_each(|word| options.take(word))?;
        if options.syncfs && !(root && kernel_passes_syncfs()) {
            return Err(Error::Usage(
                "the mount option syncfs needs root and Linux 6.18; leave it out".into(),
            ));
        }
        Ok(options)
    }

    fn take(&mut self, word: &str) -> Result<()> {
        let starts_with = |prefixes: &[&str]| prefixes.iter().any(|p| word.starts_with(p));
        if let Some((set, _, flag)) = FLAGS.iter().find(|f| f.0 == word || f.1 == Some(word)) {
            self.flags.set(*flag, *set == word);
            return Ok(());
        }
        match word {
            "allow_other" => self.users = SessionACL::All,
            "allow_root" => self.users = SessionACL::RootAndOwner,
            "syncfs" => self.syncfs = true,
            "remount" => {}
            _ if starts_with(&LABEL_PREFIXES) => self.labels.push(word.to_owned()),
            _ if NO_EFFECT.split(' ').any(|known| known == word) => {}
            _ if starts_with(&NO_EFFECT_PREFIXES) => {}
            _ if self.remount && starts_with(&REPEATED_PREFIXES) => {}
            _ => {
                return Err(Error::Usage(format!(
                    "unknown mount option {word:?}; the options are allow_other, allow_root, \
                     syncfs, and those of mount(8) such as ro, noatime, nosuid and sync"
                )));
            }
        }
        Ok(())
    }

    pub fn read_only(&self) -> bool {
        self.flags.contains(F::RDONLY)
    }

    pub fn is_remount(&self) -> bool {
        self.remount
    }

    pub fn flags(&self) -> F {
        self.flags
    }

    pub(super) fn dirsync(&self) -> bool {
        self.flags.contains(F::DIRSYNC)
    }

    /// Whether the mount is to be of the type `fuseblk`, which hears of `syncfs(2)`.
    pub(super) fn syncfs(&self) -> bool {
        self.syncfs
    }

    pub(super) fn users(&self) -> SessionACL {
        self.users
    }

    pub(super) fn source(&self) -> &str {
        &self.source
    }

    /// Whether the two agree in what all mounts of one filesystem have in common.
    pub(super) fn shares_filesystem_with(&self, other: &Options) -> bool {
        let shared = F::RDONLY | F::SYNCHRONOUS | F::DIRSYNC;
        let of = |options: &Options| (options.flags & shared, options.users, options.syncfs);
        of(self) == of(other)
    }

    /// What a remount asks for that cannot be done for a mount with these options.
    pub(super) fn fixed_against(&self, remount: &Options) -> Option<&'static str> {
        // The mount table shows `allow_root` as `allow_other`, and mount(8) repeats that.
        let repeats_users = match remount.users {
            SessionACL::Owner => true,
            SessionACL::All => self.users != SessionACL::Owner,
            users => users == self.users,
        };
        if self.read_only() && !remount.read_only() {
            Some("make a pool writable that was mounted read-only")
        } else if !repeats_users {
            Some("change who may use the mount")
        } else {
            (remount.syncfs && !self.syncfs).then_some("add the option syncfs")
        }
    }

    /// The options that `mount(2)` takes as text.
    pub(super) fn for_kernel(&self) -> impl Iterator<Item = String> {
        let others = (self.users != SessionACL::Owner).then_some("allow_other");
        let words = ["default_permissions"].into_iter().chain(others);
        words.map(String::from).chain(self.labels.clone())
    }

    /// The options as `fuser` takes them, and hands them to `fusermount3`.
    pub(super) fn session(&self) -> fuser::Config {
        let choose = |flag, set, clear| {
            if self.flags.contains(flag) {
                set
            } else {
                clear
            }
        };
        let mut session = fuser::Config::default();
        session.mount_options = vec![
            choose(F::RDONLY, O::RO, O::RW),
            choose(F::NOSUID, O::NoSuid, O::Suid),
            choose(F::NODEV, O::NoDev, O::Dev),
            choose(F::NOEXEC, O::NoExec, O::Exec),
            choose(F::NOATIME, O::NoAtime, O::Atime),
            choose(F::SYNCHRONOUS, O::Sync, O::Async),
            O::FSName(self.source.clone()),
            O::CUSTOM("subtype=frfs".into()),
            O::DefaultPermissions,
        ];
        let no_links = self
            .flags
            .contains(F::NOSYMFOLLOW)
            .then(|| "nosymfollow".to_owned());
        let custom = self.labels.iter().cloned().chain(no_links).map(O::CUSTOM);
        (session.mount_options).extend(custom.chain(self.dirsync().then_some(O::DirSync)));
        session.acl = self.users;
        session.n_threads = Some(THREADS);
        session
    }

    /// What the mount table shows as the source of a config's mount.
    pub fn source_name(config: &Path) -> String {
        let config = config.canonicalize().unwrap_or_else(|_| config.to_owned());
        path_text(&config).replace('\\', "%5c").replace(',', "%2c")
    }

    /// The config that has this source name.
    pub fn config_of(source: &Path) -> PathBuf {
        source
            .to_string_lossy()
            .replace("%2c", ",")
            .replace("%5c", "\\")
            .into()
    }
}

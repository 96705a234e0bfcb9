//! The options of `mount -o`.

use std::path::{Path, PathBuf};

use fuser::{MountOption as O, SessionACL};

use crate::report::path_text;
use crate::{Error, Result};

/// Enough that requests which wait for a disk leave threads for those that need none.
const THREADS: usize = 16;

pub struct Options {
    pub read_only: bool,
    pub session: fuser::Config,
}

impl Options {
    pub fn parse(words: &[String], config: &Path) -> Result<Options> {
        let root = rustix::process::geteuid().is_root();
        // Each pair is an option and its opposite. Root's defaults are those of a local filesystem.
        let mut flags = [
            ("ro", "rw", O::RO, O::RW, false),
            ("suid", "nosuid", O::Suid, O::NoSuid, root),
            ("dev", "nodev", O::Dev, O::NoDev, root),
            ("exec", "noexec", O::Exec, O::NoExec, true),
            ("noatime", "atime", O::NoAtime, O::Atime, false),
            ("sync", "async", O::Sync, O::Async, false),
        ];
        let mut session = fuser::Config::default();
        for word in words.iter().map(String::as_str) {
            if let Some(flag) = flags
                .iter_mut()
                .find(|flag| flag.0 == word || flag.1 == word)
            {
                flag.4 = flag.0 == word;
                continue;
            }
            match word {
                "allow_other" => session.acl = SessionACL::All,
                "allow_root" => session.acl = SessionACL::RootAndOwner,
                // These are in force already, or are meant for mount(8) and systemd.
                ""
                | "defaults"
                | "default_permissions"
                | "acl"
                | "user_xattr"
                | "relatime"
                | "nodiratime"
                | "lazytime"
                | "auto"
                | "noauto"
                | "nofail"
                | "_netdev"
                | "user"
                | "users"
                | "nouser" => {}
                _ if word.starts_with("x-") => {}
                _ => {
                    return Err(Error::Usage(format!(
                        "unknown mount option {word:?}; the options are ro, allow_other, \
                         allow_root, noatime, nosuid, nodev, noexec, sync and their opposites"
                    )));
                }
            }
        }
        let read_only = flags[0].4;
        let chosen = flags
            .into_iter()
            .map(|(.., on, off, set)| if set { on } else { off });
        session.mount_options = chosen.collect();
        session.mount_options.extend([
            O::FSName(Options::source_name(config)),
            O::CUSTOM("subtype=frfs".into()),
            O::DefaultPermissions,
        ]);
        session.n_threads = Some(THREADS);
        Ok(Options { read_only, session })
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

//! Telling the owner of changes: in the log, and through the config's `on_event` command.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use crate::report::{DiskState, DiskStatus, PoolState, Status, path_text};

/// Events that wait for a slow command. Further ones are only logged.
const MAX_WAITING: usize = 256;
/// How long an unmount waits for the command.
const LAST_EVENTS: Duration = Duration::from_secs(5);

type Facts = Vec<(&'static str, String)>;

pub struct Events {
    point: PathBuf,
    hook: Option<SyncSender<Facts>>,
    /// Before the first status, all is taken to be well.
    last: Option<Status>,
}

/// The events that the command has yet to be run for.
pub struct Backlog(Receiver<()>);

impl Backlog {
    /// Gives the command a little time to catch up, once the [`Events`] have been dropped.
    pub fn wait(self) {
        if self.0.recv_timeout(LAST_EVENTS) == Err(RecvTimeoutError::Timeout) {
            log::warn!("on_event has not finished, and may miss the last events");
        }
    }
}

impl Events {
    pub fn new(point: &Path, command: Option<String>) -> (Events, Backlog) {
        let (running, ended) = sync_channel(0);
        let hook = command.map(|command| {
            let (sender, events) = sync_channel::<Facts>(MAX_WAITING);
            std::thread::spawn(move || {
                events.into_iter().for_each(|facts| run(&command, facts));
                drop(running);
            });
            sender
        });
        let point = point.to_owned();
        (
            Events {
                point,
                hook,
                last: None,
            },
            Backlog(ended),
        )
    }

    pub fn notice(&mut self, status: &Status) {
        let known = self.last.as_ref().map_or(&[][..], |last| &last.disks);
        for disk in &status.disks {
            let before = known.iter().find(|old| old.path == disk.path);
            if disk.slow != before.is_some_and(|old| old.slow) {
                self.announce_speed(status, disk);
            }
            let before = before.map_or(DiskState::Online, |old| old.state);
            if before != disk.state {
                let detail = disk.detail.as_deref().unwrap_or_default();
                self.announce_disk(status, &disk.path, &disk.state.to_string(), before, detail);
            }
        }
        for old in known
            .iter()
            .filter(|old| status.disks.iter().all(|disk| disk.path != old.path))
        {
            self.announce_disk(
                status,
                &old.path,
                "released",
                old.state,
                "the pool no longer uses it",
            );
        }
        let before = self
            .last
            .as_ref()
            .map_or(PoolState::Healthy, |last| last.state);
        if before != status.state {
            log::warn!(
                "{:?} is {}, and tolerates {} more losses",
                self.point,
                status.state,
                status.tolerates
            );
            let states = vec![
                ("FRFS_STATE", status.state.to_string()),
                ("FRFS_OLD_STATE", before.to_string()),
            ];
            self.announce("pool", status, states);
        }
        self.last = Some(status.clone());
    }

    fn announce_speed(&self, status: &Status, disk: &DiskStatus) {
        let (state, before, detail) = match disk.slow {
            true => ("slow", "normal", "answers far more slowly than the others"),
            false => ("normal", "slow", "is no longer slow"),
        };
        log::warn!("disk {:?} {detail}", disk.path);
        let facts = vec![
            ("FRFS_DISK", disk.path.clone()),
            ("FRFS_STATE", state.to_owned()),
            ("FRFS_OLD_STATE", before.to_owned()),
        ];
        self.announce("speed", status, facts);
    }

    fn announce_disk(
        &self,
        status: &Status,
        path: &str,
        state: &str,
        before: DiskState,
        detail: &str,
    ) {
        log::warn!("disk {path:?} is {state} {detail:?}");
        let facts = vec![
            ("FRFS_DISK", path.to_owned()),
            ("FRFS_STATE", state.to_owned()),
            ("FRFS_OLD_STATE", before.to_string()),
            ("FRFS_DETAIL", detail.to_owned()),
        ];
        self.announce("disk", status, facts);
    }

    fn announce(&self, event: &str, status: &Status, mut facts: Facts) {
        facts.extend([
            ("FRFS_EVENT", event.to_owned()),
            ("FRFS_MOUNT", path_text(&self.point)),
            ("FRFS_POOL_STATE", status.state.to_string()),
            ("FRFS_TOLERATES", status.tolerates.to_string()),
        ]);
        if self
            .hook
            .as_ref()
            .is_some_and(|hook| hook.try_send(facts).is_err())
        {
            log::warn!("on_event is too far behind, and misses this event");
        }
    }
}

/// The facts go in the environment, never in the command, so no name can become shell code.
fn run(command: &str, facts: Facts) {
    match Command::new("/bin/sh")
        .args(["-c", command])
        .envs(facts)
        .stdin(Stdio::null())
        .status()
    {
        Ok(status) if status.success() => {}
        Ok(status) => log::warn!("on_event failed: {status}"),
        Err(error) => log::warn!("on_event cannot be run: {error}"),
    }
}

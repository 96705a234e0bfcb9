//! `demo`.

use std::io;
use std::path::{Path, PathBuf};

use super::health::{describe, describe_repair};
use super::pool::Pool;
use super::{Exit, mount, say, unmount};
use crate::control::{Mount, Request};
use crate::report::{PoolState, Status};
use crate::{Access, Config, Error, Fs, Result};

const SAMPLE_BYTES: usize = 32 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Where to make its scratch directory; by default, where temporary files go
    dir: Option<PathBuf>,
}

fn failed(error: io::Error) -> Error {
    Error::Failed(format!("the demo failed: {error}"))
}

pub fn run(args: &Args) -> Result<Exit> {
    let parent = args.dir.clone().unwrap_or_else(std::env::temp_dir);
    std::fs::create_dir_all(&parent).map_err(failed)?;
    let scratch = tempfile::Builder::new()
        .prefix("frfs-demo-")
        .tempdir_in(parent)
        .map_err(failed)?;
    let point = scratch.path().join("mnt");
    let shown = std::fs::create_dir(&point).map_err(failed);
    let shown = shown.and_then(|()| perform(scratch.path(), &point));
    if Mount::at(&point).is_some() {
        unmount::at(&point)?;
    }
    scratch.close().map_err(failed)?;
    shown.inspect(|_| {
        say("Done, and cleaned up. `frfs plan --disks N` picks a code for your disks.")
    })
}

/// A Petersen pool with a sample file.
struct Stage<'a> {
    dir: PathBuf,
    point: &'a Path,
    sample: Vec<u8>,
}

impl Stage<'_> {
    /// Makes and mounts the pool. It is repaired by command, so that each report can be shown.
    fn new(dir: PathBuf, point: &Path, disks: usize) -> Result<Stage<'_>> {
        say(format!(
            "Making a Petersen pool of {disks} disks in {dir:?}, and writing 32 MiB to it.\n"
        ));
        let names: Vec<_> = (0..disks).map(|disk| format!("d{disk}")).collect();
        // Small segments let so little data show how a rebuild is shared.
        let spread = match disks > 10 {
            true => "spread = true\nsegment_size = '1MiB'\n",
            false => "",
        };
        let config = format!("code = 'petersen'\nauto_repair = false\n{spread}disks = {names:?}\n");
        let mut sample = vec![0; SAMPLE_BYTES];
        fastrand::fill(&mut sample);
        let stage = Stage { dir, point, sample };
        std::fs::create_dir(&stage.dir)
            .and_then(|()| std::fs::write(stage.config(), config))
            .map_err(failed)?;
        Fs::init(&Config::load(&stage.config())?)?;
        say(describe(&stage.mount()?.ask(Request::Status)?) + "\n");
        std::fs::write(point.join("sample"), &stage.sample).map_err(failed)?;
        Ok(stage)
    }

    fn config(&self) -> PathBuf {
        self.dir.join("pool.toml")
    }

    fn mount(&self) -> Result<Pool> {
        let args = mount::Args {
            config: self.config(),
            dir: self.point.to_owned(),
            ..Default::default()
        };
        match mount::mount(&args)? {
            Exit::Done => Pool::reach(self.point, Access::ReadOnly),
            _ => Err(Error::Failed("the demo cannot mount its pool".into())),
        }
    }

    /// Deletes disks while the pool is unmounted, and then reads the sample.
    fn lose(&self, disks: &[&str]) -> Result<Pool> {
        unmount::at(self.point)?;
        if !disks.is_empty() {
            say(format!("$ rm -rf {}\n", disks.join(" ")));
        }
        let remove = |disk| std::fs::remove_dir_all(self.dir.join(disk));
        disks.iter().try_for_each(remove).map_err(failed)?;
        let pool = self.mount()?;
        if std::fs::read(self.point.join("sample")).map_err(failed)? != self.sample {
            return Err(Error::Failed("the sample differs".into()));
        }
        say("Read back after a remount: every byte is the same.\n");
        Ok(pool)
    }

    fn repair(&self, lost: &[&str], lesson: &str) -> Result<()> {
        let pool = self.lose(lost)?;
        say(format!("$ frfs repair\n{lesson}"));
        let (report, status): (_, Status) = pool.finish(Request::Repair { force: false })?;
        say(describe_repair(&report) + &format!("The pool is {}.\n", status.state));
        match status.state {
            PoolState::Healthy => Ok(()),
            _ => Err(Error::Failed("the repair did not finish".into())),
        }
    }
}

fn perform(dir: &Path, point: &Path) -> Result<Exit> {
    let stage = Stage::new(dir.join("ten"), point, 10)?;
    stage.repair(
        &["d3"],
        "One disk is copied from its three neighbours, with no decoding.",
    )?;
    stage.repair(
        &["d0", "d1", "d2", "d5", "d7"],
        "Packets that have lost both copies are decoded.",
    )?;
    stage.lose(&[])?;
    unmount::at(point)?;

    say("With `spread = true`, each segment chooses its ten disks from any number.");
    let stage = Stage::new(dir.join("spread"), point, 12)?;
    stage.repair(
        &["d3"],
        "All the other disks share the rebuild. It still only copies.",
    )?;
    stage.lose(&[]).map(|_| Exit::Done)
}

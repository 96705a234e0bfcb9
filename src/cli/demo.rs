//! `demo`.

use std::io;
use std::path::{Path, PathBuf};

use super::health::{describe, describe_repair};
use super::pool::Pool;
use super::{Exit, mount, say, unmount};
use crate::control::{Mount, Request};
use crate::report::{PoolState, Status};
use crate::{Access, Config, Error, Fs, Result};

/// The demo repairs by command, so that it can show each report.
const CONFIG: &str = "code = 'petersen'\nauto_repair = false\n\
    disks = ['d0', 'd1', 'd2', 'd3', 'd4', 'd5', 'd6', 'd7', 'd8', 'd9']\n";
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
    let shown = perform(scratch.path(), &point);
    if Mount::at(&point).is_some() {
        unmount::at(&point)?;
    }
    scratch.close().map_err(failed)?;
    shown.inspect(|_| {
        say("Done, and cleaned up. `frfs plan --disks N` picks a code for your disks.")
    })
}

fn perform(dir: &Path, point: &Path) -> Result<Exit> {
    let (config, file) = (dir.join("pool.toml"), point.join("sample"));
    let mount = || {
        let args = mount::Args {
            config: config.clone(),
            dir: point.to_owned(),
            ..Default::default()
        };
        match mount::mount(&args)? {
            Exit::Done => Pool::reach(point, Access::ReadOnly),
            _ => Err(Error::Failed("the demo cannot mount its pool".into())),
        }
    };
    let mut sample = vec![0; SAMPLE_BYTES];
    fastrand::fill(&mut sample);
    let verify = || {
        if std::fs::read(&file).map_err(failed)? != sample {
            return Err(Error::Failed("the sample differs".into()));
        }
        say("Read back after a remount: every byte is the same.\n");
        Ok(())
    };

    say(format!(
        "Making a Petersen pool of ten disks in {dir:?}, and writing 32 MiB to it.\n"
    ));
    std::fs::write(&config, CONFIG)
        .and_then(|()| std::fs::create_dir(point))
        .map_err(failed)?;
    Fs::init(&Config::load(&config)?)?;
    say(describe(&mount()?.ask(Request::Status)?) + "\n");
    std::fs::write(&file, &sample).map_err(failed)?;

    for (lost, lesson) in [
        (
            &["d3"][..],
            "One disk is copied from its three neighbours, with no decoding.",
        ),
        (
            &["d0", "d1", "d2", "d5", "d7"],
            "Packets that have lost both copies are decoded.",
        ),
    ] {
        unmount::at(point)?;
        say(format!("$ rm -rf {}\n", lost.join(" ")));
        lost.iter()
            .try_for_each(|disk| std::fs::remove_dir_all(dir.join(disk)))
            .map_err(failed)?;
        let pool = mount()?;
        verify()?;
        say(format!("$ frfs repair\n{lesson}"));
        let (report, status): (_, Status) = pool.finish(Request::Repair { force: false })?;
        say(describe_repair(&report) + &format!("The pool is {}.\n", status.state));
        if status.state != PoolState::Healthy {
            return Err(Error::Failed("the repair did not finish".into()));
        }
    }
    unmount::at(point)?;
    mount()?;
    verify().map(|()| Exit::Done)
}

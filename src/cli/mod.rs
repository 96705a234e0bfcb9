//! The `frfs` command.

mod analyze;
mod demo;
mod disks;
mod draw;
mod extract;
mod health;
mod init;
mod locate;
mod logfile;
mod manuals;
mod metrics;
mod mount;
mod output;
mod paths;
mod plan;
mod pool;
mod progress;
mod replace;
mod reshape;
mod snapshot;
mod unmount;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::{Error, Result};
use output::{Exit, printable, say, show, size};
use paths::{absolute, as_listed};

/// Pools disks into one filesystem, and rebuilds a lost disk by copying from a few neighbours
#[derive(Parser)]
#[command(name = "frfs", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object, if the command has a report
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Make a pool, remove disks from it, show the repair, and clean up
    Demo(demo::Args),
    /// Create and label the disks of a new pool
    Init(init::Args),
    /// Mount a pool
    Mount(mount::Args),
    /// Unmount a pool, and wait until all is committed
    Unmount(unmount::Args),
    /// Show the state of a pool and its disks
    Status(health::StatusArgs),
    /// Rebuild now whatever is missing, and wait
    Repair(health::RepairArgs),
    /// Verify every copy of every block, and mend the bad ones
    Scrub(health::ScrubArgs),
    /// Add disks, spread the pool over them, and update the config
    Add(disks::AddArgs),
    /// Move a disk's shares to the other disks, and update the config
    Remove(disks::RemoveArgs),
    /// Copy a disk's shares to a new directory, which takes its place, and update the config
    Replace(replace::Args),
    /// Change the code or the disks of a pool, and wait until its data has moved
    Reshape(reshape::Args),
    /// Take, list and delete snapshots
    #[command(subcommand)]
    Snapshot(snapshot::Action),
    /// Show the codewords, packets and disks that hold a mounted file
    Locate(locate::Args),
    /// Copy the files out of any decodable set of disks, with no FUSE and no config
    Extract(extract::Args),
    /// Rank the codes that fit some disks, spread or not, beside RAID6, dRAID and mirrors
    Plan(plan::Args),
    /// Show the parameters of a code and the bounds that it meets
    Analyze(analyze::Args),
    /// Draw a placement as SVG, with any lost disks and their helpers
    Draw(draw::Args),
    /// Write the man pages and shell completions
    Manuals(manuals::Args),
}

fn dispatch(command: Command, json: bool) -> Result<Exit> {
    match command {
        Command::Demo(_) | Command::Mount(_) | Command::Unmount(_) | Command::Manuals(_)
            if json =>
        {
            Err(Error::Usage(
                "this command has no report; leave out --json".into(),
            ))
        }
        Command::Demo(args) => demo::run(&args),
        Command::Init(args) => init::run(&args, json),
        Command::Mount(args) => mount::mount(&args),
        Command::Unmount(args) => unmount::run(&args).map(|()| Exit::Done),
        Command::Status(args) => health::status(&args, json),
        Command::Repair(args) => health::repair(&args, json),
        Command::Scrub(args) => health::scrub(&args, json),
        Command::Add(args) => disks::add(&args, json),
        Command::Remove(args) => disks::remove(&args, json),
        Command::Replace(args) => replace::run(&args, json),
        Command::Reshape(args) => reshape::run(&args, json),
        Command::Snapshot(action) => snapshot::run(action, json),
        Command::Locate(args) => locate::run(&args, json),
        Command::Plan(args) => plan::run(&args, json),
        Command::Analyze(args) => analyze::run(&args, json),
        Command::Draw(args) => draw::run(&args, json),
        Command::Manuals(args) => manuals::run(&args),
        Command::Extract(args) => extract::run(&args, json),
    }
}

/// For the type `fuse.frfs`, mount(8) runs `frfs CONFIG DIR -o OPTS`, with no command.
fn with_implied_mount(mut words: Vec<OsString>) -> Vec<OsString> {
    if let [_, first, _, flag, _] = &words[..]
        && flag == "-o"
        && Cli::command().find_subcommand(first).is_none()
        && !first.as_encoded_bytes().starts_with(b"-")
    {
        words.insert(1, "mount".into());
    }
    words
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let cli = Cli::parse_from(with_implied_mount(std::env::args_os().collect()));
    let filter = env_logger::Env::new().filter_or("FRFS_LOG", "info,fuser=off");
    env_logger::Builder::from_env(filter)
        .format_target(false)
        .target(env_logger::Target::Pipe(Box::new(logfile::Stderr)))
        .init();
    let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    files.current = files.maximum;
    let _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, files);
    let exit = dispatch(cli.command, cli.json).unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "frfs: {error}");
        match error {
            Error::Usage(_) => Exit::Usage,
            Error::Unreadable { status, .. } => {
                if cli.json {
                    show(true, &status, |_| String::new());
                }
                Exit::Lost
            }
            Error::Busy(_) | Error::Failed(_) => Exit::Failed,
        }
    });
    ExitCode::from(exit as u8)
}

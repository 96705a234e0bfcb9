//! `init`.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Exit, absolute, plan, show};
use crate::code::DEFAULT_TOLERANCE;
use crate::{Access, Config, Error, Fs, Result};

#[derive(clap::Args)]
pub struct Args {
    /// The config file: to read, or with --disks to write
    config: PathBuf,
    /// The code, such as petersen or complete:4 (see `frfs plan`); by default complete:N, or
    /// with --spread the code that `frfs plan --disk-sizes` ranks first
    #[arg(long, value_name = "SPEC", requires = "disks")]
    code: Option<String>,
    /// The number of lost disks to survive
    #[arg(long, value_name = "T", requires = "disks")]
    tolerate: Option<u32>,
    /// The data packets in each stripe
    #[arg(
        long,
        value_name = "M",
        requires = "disks",
        conflicts_with = "tolerate"
    )]
    data_packets: Option<u32>,
    /// Let the pool have more disks than the code has slots, and of any sizes
    #[arg(long, requires = "disks")]
    spread: bool,
    /// Keep back the room to rebuild this many of the largest disks
    #[arg(long, value_name = "R", requires = "spread")]
    reserve_disks: Option<u32>,
    /// One empty directory for each disk
    #[arg(long, value_name = "DIR", num_args = 1..)]
    disks: Vec<PathBuf>,
}

/// The bytes that each directory can take. Directories on one filesystem divide its free bytes.
fn sizes_of(disks: &[PathBuf]) -> Result<Vec<u64>> {
    let mut found = Vec::new();
    for disk in disks {
        let path = absolute(disk)?;
        let measure = || {
            let existing = path.ancestors().find(|dir| dir.exists()).unwrap_or(&path);
            let space = rustix::fs::statvfs(existing)?;
            let free = space.f_bavail.saturating_mul(space.f_frsize);
            Ok((existing.metadata()?.dev(), free))
        };
        found.push(measure().map_err(|error: std::io::Error| {
            Error::Usage(format!("cannot find the size of {disk:?}: {error}"))
        })?);
    }
    let sharing = |device: u64| found.iter().filter(|other| other.0 == device).count() as u64;
    let size = |&(device, free): &(u64, u64)| free / sharing(device);
    Ok(found.iter().map(size).collect())
}

/// The code's spec, and the `tolerate` to write beside it.
fn code_of(args: &Args) -> Result<(String, Option<u32>)> {
    match &args.code {
        Some(code) => Ok((code.clone(), args.tolerate)),
        None if !args.spread => Ok((format!("complete:{}", args.disks.len()), args.tolerate)),
        None if args.data_packets.is_some() => Err(Error::Usage(
            "with --spread, --data-packets needs --code; or give --tolerate instead".into(),
        )),
        None => {
            let tolerate = args.tolerate.unwrap_or(DEFAULT_TOLERANCE as u32);
            let reserve = args.reserve_disks.unwrap_or(0) as usize;
            let code = plan::best_code(&sizes_of(&args.disks)?, tolerate as usize, reserve)?;
            Ok((code, Some(tolerate)))
        }
    }
}

fn config_text(args: &Args) -> Result<String> {
    let config = absolute(&args.config)?;
    let mut disks = Vec::new();
    for disk in &args.disks {
        let path = absolute(disk)?;
        // A disk that was named relatively and lies beside the config moves with it.
        let beside = config
            .parent()
            .and_then(|base| path.strip_prefix(base).ok());
        let text = beside
            .filter(|_| disk.is_relative())
            .unwrap_or(&path)
            .to_str();
        let not_text = || Error::Usage(format!("{disk:?} is not UTF-8, which a config must be"));
        disks.push(text.ok_or_else(not_text)?.to_owned());
    }
    let (code, tolerate) = code_of(args)?;
    let mut table =
        toml::Table::from_iter([("code".into(), code.into()), ("disks".into(), disks.into())]);
    for (key, number) in [
        ("tolerate", tolerate),
        ("data_packets", args.data_packets),
        ("reserve_disks", args.reserve_disks),
    ] {
        table.extend(number.map(|number| (key.into(), number.into())));
    }
    table.extend(args.spread.then(|| ("spread".into(), true.into())));
    Ok(table.to_string())
}

/// A pool may shrink below its reserve as disks fail, but does not start so.
fn make_pool(config: &Config) -> Result<()> {
    let (disks, slots) = (config.disks.len(), config.code.placement().disks());
    let reserve = config.settings.reserve_disks;
    if (slots..slots + reserve).contains(&disks) {
        return Err(Error::Usage(format!(
            "reserve_disks = {reserve} needs {} disks, since a rebuild needs a disk for each of \
             the code's {slots} slots, but there are {disks}; lower it, or use a smaller code",
            slots + reserve
        )));
    }
    Fs::init(config)
}

/// Makes the pool and its config, or neither.
fn init_with_new_config(path: &Path, text: &str) -> Result<Config> {
    let config = Config::parse(text, path)?;
    let unwritable = |error| Error::Usage(format!("cannot create the config {path:?}: {error}"));
    let mut file = std::fs::File::create_new(path).map_err(unwritable)?;
    let written = file
        .write_all(text.as_bytes())
        .and_then(|()| file.sync_all());
    let made = written
        .map_err(unwritable)
        .and_then(|()| make_pool(&config));
    made.inspect_err(|_| drop(std::fs::remove_file(path)))?;
    Ok(config)
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let config = match args.disks.is_empty() {
        true => {
            Config::load(&args.config).and_then(|config| make_pool(&config).map(|()| config))?
        }
        false => init_with_new_config(&args.config, &config_text(args)?)?,
    };
    show(
        json,
        &Fs::open(&config, Access::ReadOnly)?.status(),
        super::health::describe,
    );
    Ok(Exit::Done)
}

//! `init`.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::{Exit, absolute, show};
use crate::{Access, Config, Error, Fs, Result};

#[derive(clap::Args)]
pub struct Args {
    /// The config file: to read, or with --disks to write
    config: PathBuf,
    /// The code, such as petersen or complete:4 (see `frfs plan`); by default complete:N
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
    /// One empty directory for each disk
    #[arg(long, value_name = "DIR", num_args = 1..)]
    disks: Vec<PathBuf>,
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
    let code = args
        .code
        .clone()
        .unwrap_or(format!("complete:{}", disks.len()));
    let mut table =
        toml::Table::from_iter([("code".into(), code.into()), ("disks".into(), disks.into())]);
    table.extend(
        args.tolerate
            .map(|losses| ("tolerate".into(), losses.into())),
    );
    table.extend(
        args.data_packets
            .map(|packets| ("data_packets".into(), packets.into())),
    );
    Ok(table.to_string())
}

/// Makes the pool and its config, or neither.
fn init_with_new_config(path: &Path, text: &str) -> Result<Config> {
    let config = Config::parse(text, path)?;
    let unwritable = |error| Error::Usage(format!("cannot create the config {path:?}: {error}"));
    let mut file = std::fs::File::create_new(path).map_err(unwritable)?;
    let written = file
        .write_all(text.as_bytes())
        .and_then(|()| file.sync_all());
    let made = written.map_err(unwritable).and_then(|()| Fs::init(&config));
    made.inspect_err(|_| drop(std::fs::remove_file(path)))?;
    Ok(config)
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let config = match args.disks.is_empty() {
        true => Config::load(&args.config).and_then(|config| Fs::init(&config).map(|()| config))?,
        false => init_with_new_config(&args.config, &config_text(args)?)?,
    };
    show(
        json,
        &Fs::open(&config, Access::ReadOnly)?.status(),
        super::health::describe,
    );
    Ok(Exit::Done)
}

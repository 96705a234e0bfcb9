//! The config file: a pool's code, its disks, and how it repairs itself.

mod disks;
mod edit;
mod list;
mod schedule;
#[cfg(test)]
mod tests;
mod text;
mod zones;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use crate::code::{Code, Redundancy};
pub use crate::pool::{Settings, Zone};
use crate::{Error, Result};
use disks::Listed;
pub(crate) use disks::{physical, physical_all, within};
pub(crate) use edit::{Rewritten, with_disk, with_disks_added, without_disk};
pub use schedule::Schedule;

const KEYS: &[&str] = &[
    "code",
    "data_packets",
    "tolerate",
    "placement",
    "disks",
    "spread",
    "reserve_disks",
    "zones",
    "spares",
    "spare_delay",
    "auto_repair",
    "repair_delay",
    "disk_timeout",
    "repair_rate",
    "segment_size",
    "on_event",
    "snapshots",
];

/// A pool's config. `docs/reference.md` describes the keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The placement, and the number of data packets.
    pub code: Code,
    /// One directory for each disk, as absolute paths. A pattern may have matched more or fewer.
    pub disks: Vec<PathBuf>,
    /// How the pool looks after itself.
    pub settings: Settings,
    /// A shell command that a mounted pool runs when it or a disk changes state.
    pub on_event: Option<String>,
    /// The snapshots that a mounted pool takes and keeps.
    pub snapshots: Schedule,
}

#[derive(Deserialize)]
struct Keys {
    code: String,
    data_packets: Option<usize>,
    tolerate: Option<usize>,
    placement: Option<Vec<Vec<usize>>>,
    #[serde(default)]
    disks: Vec<String>,
    #[serde(default)]
    spread: bool,
    #[serde(default)]
    reserve_disks: usize,
    zones: Option<BTreeMap<String, Vec<String>>>,
    #[serde(default)]
    spares: Vec<String>,
    spare_delay: Option<String>,
    auto_repair: Option<bool>,
    repair_delay: Option<String>,
    disk_timeout: Option<String>,
    repair_rate: Option<String>,
    segment_size: Option<String>,
    on_event: Option<String>,
    #[serde(default)]
    snapshots: Schedule,
}

type Parsed<T> = std::result::Result<T, String>;

impl Keys {
    fn parse(text: &str) -> Parsed<Keys> {
        let table = toml::de::DeTable::parse(text).map_err(|error| error.to_string())?;
        if let Some(key) = table
            .get_ref()
            .keys()
            .find(|key| !KEYS.contains(&&**key.get_ref()))
        {
            let line = text[..key.span().start].matches('\n').count() + 1;
            let key = key.get_ref();
            let nearest = KEYS
                .iter()
                .min_by_key(|known| strsim::levenshtein(known, &key.to_lowercase()));
            let nearest = nearest.unwrap_or(&"");
            return Err(format!(
                "line {line}: unknown key {key:?}; the nearest is {nearest:?}"
            ));
        }
        toml::from_str(text).map_err(|error| error.to_string())
    }

    fn code(&self) -> Parsed<Code> {
        let redundancy = match (self.data_packets, self.tolerate) {
            (Some(_), Some(_)) => return Err("give data_packets or tolerate, not both".into()),
            (Some(data_packets), None) => Redundancy::DataPackets(data_packets),
            (None, Some(losses)) => Redundancy::Tolerate(losses),
            (None, None) => Redundancy::Default,
        };
        Code::build(&self.code, self.placement.as_deref(), redundancy).map_err(|e| e.to_string())
    }

    fn disk_timeout(&self) -> Parsed<Duration> {
        duration(
            "disk_timeout",
            &self.disk_timeout,
            Settings::default().disk_timeout,
        )
    }

    fn settings(&self, spares: Vec<PathBuf>, config: &Path) -> Parsed<Settings> {
        let listed: Vec<_> = self.disks.iter().chain(&self.spares).collect();
        let zones = self
            .zones
            .as_ref()
            .map(|table| zones::parse(table, &listed, config));
        let default = Settings::default();
        Ok(Settings {
            auto_repair: self.auto_repair.unwrap_or(default.auto_repair),
            repair_delay: duration("repair_delay", &self.repair_delay, default.repair_delay)?,
            disk_timeout: self.disk_timeout()?,
            repair_rate: self.repair_rate.as_deref().map(rate).transpose()?,
            segment_size: self.segment_size.as_deref().map(segment_size).transpose()?,
            spares,
            spare_delay: duration("spare_delay", &self.spare_delay, default.spare_delay)?,
            spread: self.spread,
            reserve_disks: self.reserve_disks,
            zones: zones.transpose()?,
        })
    }
}

fn duration(key: &str, text: &Option<String>, default: Duration) -> Parsed<Duration> {
    let Some(text) = text else { return Ok(default) };
    humantime::parse_duration(text.trim())
        .map_err(|_| format!("{key} = {text:?} is not a time, such as \"5s\" or \"10m\""))
}

fn rate(text: &str) -> Parsed<u64> {
    let size = text
        .trim()
        .trim_end_matches("/s")
        .parse::<bytesize::ByteSize>();
    size.map(|size| size.0)
        .map_err(|_| format!("repair_rate = {text:?} is not a rate, such as \"50MB\""))
}

fn segment_size(text: &str) -> Parsed<u64> {
    (text.trim().parse::<bytesize::ByteSize>().map(|size| size.0))
        .map_err(|_| format!("segment_size = {text:?} is not a size, such as \"64MiB\""))
}

fn in_file(path: &Path) -> impl Fn(String) -> Error {
    move |message| Error::Usage(format!("config {path:?}: {message}"))
}

impl Config {
    /// A config with the default settings.
    pub fn new(code: Code, disks: Vec<PathBuf>) -> Config {
        Config {
            code,
            disks,
            settings: Settings::default(),
            on_event: None,
            snapshots: Schedule::default(),
        }
    }

    /// Fails if a value is out of range, as one that a program has set may be.
    pub(crate) fn check(&self) -> Parsed<()> {
        self.snapshots.check()?;
        let settings = &self.settings;
        for (key, time) in [
            ("repair_delay", settings.repair_delay),
            ("disk_timeout", settings.disk_timeout),
            ("spare_delay", settings.spare_delay),
        ] {
            if time.as_secs() > 366 * 86_400 {
                return Err(format!("{key} must be at most a year"));
            }
        }
        if settings.disk_timeout < Duration::from_millis(100) {
            return Err("disk_timeout must be at least \"100ms\"".into());
        }
        if (settings.segment_size).is_some_and(|size| !(1 << 10..=1 << 30).contains(&size)) {
            return Err("segment_size must be from \"1KiB\" to \"1GiB\"".into());
        }
        if settings.repair_rate.is_some_and(|rate| rate < 1000) {
            return Err("repair_rate must be at least \"1kB\"".into());
        }
        match self
            .disks
            .iter()
            .chain(&settings.spares)
            .find(|path| path.is_relative())
        {
            Some(path) => Err(format!("{path:?} must be an absolute path")),
            None => self.check_spread(),
        }
    }

    /// Reads and checks a config file.
    pub fn load(path: &Path) -> Result<Config> {
        Config::parse(&text::read(path).map_err(in_file(path))?, path)
    }

    /// Reads only the code, which need not be mountable or have disks.
    pub(crate) fn load_code(path: &Path) -> Result<Code> {
        let keys = text::read(path).and_then(|text| Keys::parse(&text));
        keys.and_then(|keys| keys.code()).map_err(in_file(path))
    }

    /// Checks the text of a config that is, or will be, at `path`.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Config> {
        let parse = || {
            let keys = Keys::parse(text)?;
            let code = keys.code()?;
            code.check_mountable().map_err(|error| error.to_string())?;
            let timeout = keys.disk_timeout()?;
            let (disks, spares) = (
                Listed::expand(&keys.disks, path, timeout)?,
                Listed::expand(&keys.spares, path, timeout)?,
            );
            disks::check_apart(disks.paths.iter().chain(&spares.paths))?;
            let config = Config {
                code,
                disks: disks.paths,
                settings: keys.settings(spares.paths, path)?,
                on_event: keys.on_event,
                snapshots: keys.snapshots,
            };
            config.check()?;
            // A pool must still open when its pattern has lost a disk, or has found a new drive.
            if !disks.has_pattern {
                config.check_seats()?;
            }
            Ok(config)
        };
        parse().map_err(in_file(path))
    }
}

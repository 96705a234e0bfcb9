//! `frfs plan`: which code to put on some disks.

use bytesize::ByteSize;
use serde::Serialize;

use super::{Exit, show};
use crate::code::{MAX_POOL_DISKS, Offer, Offers};
use crate::{Error, Result};

/// Equal disks are planned at this size, and the results are scaled to the size that is given.
const NOMINAL_SIZE: u64 = 1 << 40;

#[derive(clap::Args)]
pub struct Args {
    /// How many equal disks the pool has
    #[arg(long, value_name = "N", required_unless_present = "disk_sizes")]
    disks: Option<usize>,
    /// The size of every disk, such as 4TB,4TB,8TB,12TB
    #[arg(long, value_name = "SIZE,…", value_delimiter = ',', value_parser = disk_size,
          conflicts_with_all = ["disks", "disk_size"])]
    disk_sizes: Vec<u64>,
    /// How many disks may be lost at once
    #[arg(long, value_name = "T", default_value_t = crate::code::DEFAULT_TOLERANCE)]
    tolerate: usize,
    /// The size of each disk, such as 8TB
    #[arg(long, value_name = "SIZE")]
    disk_size: Option<ByteSize>,
    /// In spread layouts, keep back the room to rebuild this many of the largest disks
    #[arg(long, value_name = "R", default_value_t = 0)]
    reserve_disks: usize,
    /// What a drive reads or writes in a second, for the hours to rebuild
    #[arg(long, value_name = "SIZE", default_value = "180MB", value_parser = drive_speed)]
    drive_speed: u64,
    /// Leave out codes that read more disks than this to rebuild one
    #[arg(long, value_name = "R")]
    max_helpers: Option<usize>,
    /// Also list codes that do no better than one ranked above them
    #[arg(long)]
    all: bool,
}

fn disk_size(text: &str) -> std::result::Result<u64, String> {
    bytes_in_range(text).ok_or("give a size from 1MB to 10PB with its unit, such as 8TB".into())
}

fn drive_speed(text: &str) -> std::result::Result<u64, String> {
    bytes_in_range(text.trim_end_matches("/s"))
        .ok_or("give a speed from 1MB to 10PB with its unit, such as 180MB".into())
}

fn bytes_in_range(text: &str) -> Option<u64> {
    let size: ByteSize = text.trim().parse().ok()?;
    let range = ByteSize::mb(1)..=ByteSize::pb(10);
    range.contains(&size).then_some(size.0)
}

#[derive(Serialize)]
struct Plan {
    disks: usize,
    tolerate: usize,
    reserve_disks: usize,
    drive_speed: u64,
    codes: Vec<Row>,
    /// The spread codes, where `codes` does not rank them with the others.
    spread_codes: Vec<Row>,
    baselines: Vec<Row>,
    /// The command that creates a pool with the first code.
    init: String,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    offer: Offer,
    usable_bytes: Option<u64>,
    rebuildable_bytes: Option<u64>,
    rebuild_reads_bytes: Option<u64>,
    rebuild_hours: Option<f64>,
}

fn offers(sizes: &[u64], tolerate: usize, reserve: usize) -> Result<Offers> {
    let offers = Offers::new(sizes, tolerate, reserve).map_err(|e| Error::Usage(e.to_string()))?;
    if reserve > 0 && offers.spread.is_empty() {
        return Err(Error::Usage(format!(
            "with {reserve} of {} disks in reserve, no spread code survives the loss of \
             {tolerate}; lower --reserve-disks or --tolerate",
            sizes.len()
        )));
    }
    Ok(offers)
}

/// The spec of the code that `--disk-sizes` ranks first.
pub fn best_code(sizes: &[u64], tolerate: usize, reserve: usize) -> Result<String> {
    let codes = offers(sizes, tolerate, reserve)?.all_codes();
    let best = codes.into_iter().next().map(|offer| offer.choice.code);
    best.ok_or_else(|| Error::Usage("no code fits these disks; see `frfs plan`".into()))
}

impl Args {
    fn shortlist(&self, offers: Vec<Offer>) -> Vec<Offer> {
        let mut listed: Vec<Offer> = Vec::new();
        for offer in offers {
            let outdone = !self.all && listed.iter().any(|above| above.rivals(&offer));
            if !outdone && (self.max_helpers).is_none_or(|most| offer.choice.helpers <= most) {
                listed.push(offer);
            }
        }
        listed
    }

    fn rows(&self, offers: Vec<Offer>) -> Vec<Row> {
        let smallest = self.disk_sizes.iter().min().copied();
        let unit = smallest.or(self.disk_size.map(|size| size.0));
        let bytes = |disks: f64| unit.map(|unit| (unit as f64 * disks) as u64);
        let hours = |bytes: u64| bytes as f64 / self.drive_speed as f64 / 3600.0;
        let row = |offer: Offer| Row {
            usable_bytes: bytes(offer.choice.usable_disks),
            rebuildable_bytes: offer.rebuildable_disks.and_then(bytes),
            rebuild_reads_bytes: bytes(offer.choice.rebuild_reads_disks),
            rebuild_hours: bytes(offer.rebuild_time_disks).map(hours),
            offer,
        };
        offers.into_iter().map(row).collect()
    }
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let sizes = match args.disks {
        Some(disks) if disks > MAX_POOL_DISKS => {
            return Err(Error::Usage(format!(
                "a pool has 3 to {MAX_POOL_DISKS} disks, not {disks}"
            )));
        }
        Some(disks) => vec![NOMINAL_SIZE; disks],
        None => args.disk_sizes.clone(),
    };
    let offers = offers(&sizes, args.tolerate, args.reserve_disks)?;
    let (codes, spread_codes) = match args.disks {
        Some(_) if args.reserve_disks == 0 => (offers.fixed, offers.spread),
        _ => (offers.all_codes(), Vec::new()),
    };
    let codes = args.shortlist(codes);
    let best = codes.first().ok_or_else(|| {
        Error::Usage(match args.reserve_disks {
            0 => "no code rebuilds from so few disks; try --max-helpers 2".into(),
            _ => "all disks help to rebuild a spread code; leave out --max-helpers".into(),
        })
    })?;
    let spread = match (best.spread, args.reserve_disks) {
        (false, _) => String::new(),
        (true, 0) => " --spread".to_owned(),
        (true, reserve) => format!(" --spread --reserve-disks {reserve}"),
    };
    let init = format!(
        "frfs init pool.toml{spread} --code '{}' --data-packets {} --disks disk{{1..{}}}",
        best.choice.code,
        best.choice.data_packets,
        sizes.len()
    );
    let plan = Plan {
        disks: sizes.len(),
        tolerate: args.tolerate,
        reserve_disks: args.reserve_disks,
        drive_speed: args.drive_speed,
        codes: args.rows(codes),
        spread_codes: args.rows(args.shortlist(spread_codes)),
        baselines: args.rows(offers.baselines),
        init,
    };
    show(json, &plan, describe);
    Ok(Exit::Done)
}

const HEADER: [&str; 11] = [
    "code",
    "M",
    "usable",
    "survives",
    "one more",
    "by copy",
    "helpers",
    "rebuild reads",
    "rebuild",
    "rebuildable",
    "at stake",
];

fn describe(plan: &Plan) -> String {
    let table = |rows: &[Row]| rows.iter().map(|row| line(cells(row))).collect::<String>();
    let spread_table = match plan.spread_codes.is_empty() {
        true => String::new(),
        false => format!(
            "With --spread, where all disks share a rebuild:\n{}\n",
            table(&plan.spread_codes)
        ),
    };
    let time = match plan.codes[0].rebuild_hours {
        Some(_) => format!("with idle drives of {}/s", amount_of(plan.drive_speed)),
        None => "where 1x is the time to write one disk; --disk-size gives hours".to_owned(),
    };
    let mut codes = plan.codes.iter().chain(&plan.spread_codes);
    format!(
        "Codes for {} disks that survive the loss of any {}, best first:\n\n{}{}\n{spread_table}\
         For comparison (frfs does not offer these):\n{}\n\
         survives: any this many lost disks. one more: the chance of surviving one beyond that.\n\
         by copy: lost disks rebuilt without decoding. helpers: disks that share a rebuild's reads.\n\
         rebuild: the least time for the largest disk of a full pool, {time}.\n\
         rebuildable: the usable space that leaves room to rebuild that disk on the others.\n\
         at stake: the part of the segments that one loss too many destroys, on average; all, if not spread.\n\
         These codes cost 2x space or more. Parity costs less, but reads more to rebuild.\n{}\n\
         To use the first, with your own directories after --disks:\n  {}",
        plan.disks,
        plan.tolerate,
        line(HEADER.map(str::to_owned)),
        table(&plan.codes),
        table(&plan.baselines),
        codes.find_map(|row| price(&row.offer)).unwrap_or_default(),
        plan.init
    )
}

/// With two significant digits.
fn at_stake(offer: &Offer) -> Option<String> {
    let percent = offer.segments_lost_one_more? * 100.0;
    let decimals = (1.0 - percent.log10().floor()).clamp(0.0, 6.0) as usize;
    Some(format!("{percent:.decimals$}%"))
}

fn price(offer: &Offer) -> Option<String> {
    let part = at_stake(offer)?;
    let (lost, journal) = (offer.choice.tolerates + 1, offer.journal_tolerates?);
    let outcome = match journal >= lost {
        true => format!(
            "Its journal survives any {journal}, so the pool opens and names the lost files"
        ),
        false => "Its journal survives no more than its data, so the whole pool may be lost".into(),
    };
    Some(format!(
        "\nSpreading has a price: one loss too many nearly always costs some files.\n\
         With {} spread, {lost} lost disks destroy {part} of the segments on \
         average.\n{outcome}.\n",
        offer.choice.code
    ))
}

fn line(cells: [String; HEADER.len()]) -> String {
    let widths = [4, 13, 10, 10, 9, 9, 15, 9, 13, 10];
    let figures = cells[1..].iter().zip(widths);
    let figures: String = figures.map(|(c, width)| format!("{c:>width$}")).collect();
    format!("  {:<24}{}\n", cells[0], figures.trim_end())
}

fn amount_of(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

fn cells(row: &Row) -> [String; HEADER.len()] {
    let (offer, choice) = (&row.offer, &row.offer.choice);
    let amount =
        |disks: f64, bytes: Option<u64>| bytes.map_or(format!("{disks:.2} disks"), amount_of);
    // One loss more is never proven safe, so rounding must not make it look certain.
    let chance = match (choice.survives_one_more * 100.0, choice.chance_exact) {
        (percent, _) if percent > 99.9 => ">99.9%".to_owned(),
        (percent, true) => format!("{percent:.1}%"),
        (percent, false) => format!("~{percent:.1}%"),
    };
    let rebuildable = (offer.rebuildable_disks).map(|disks| amount(disks, row.rebuildable_bytes));
    [
        choice.code.clone() + if offer.spread { " spread" } else { "" },
        choice.data_packets.to_string(),
        amount(choice.usable_disks, row.usable_bytes),
        choice.tolerates.to_string(),
        chance,
        choice.copy_repair_survives.to_string(),
        choice.helpers.to_string(),
        amount(choice.rebuild_reads_disks, row.rebuild_reads_bytes),
        match row.rebuild_hours {
            Some(hours) => format!("{hours:.1} h"),
            None => format!("{:.2}x", offer.rebuild_time_disks),
        },
        rebuildable.unwrap_or_default(),
        at_stake(offer).unwrap_or_default(),
    ]
}

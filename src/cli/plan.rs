//! `frfs plan`: which code to put on some disks.

use bytesize::ByteSize;
use serde::Serialize;

use super::{Exit, show};
use crate::code::{Advice, Choice};
use crate::{Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// How many disks the pool has
    #[arg(long, value_name = "N")]
    disks: usize,
    /// How many disks may be lost at once
    #[arg(long, value_name = "T", default_value_t = crate::code::DEFAULT_TOLERANCE)]
    tolerate: usize,
    /// The size of each disk, such as 8TB
    #[arg(long, value_name = "SIZE")]
    disk_size: Option<ByteSize>,
    /// Leave out codes that read more disks than this to rebuild one
    #[arg(long, value_name = "R")]
    max_helpers: Option<usize>,
    /// Also list codes that do no better than one ranked above them
    #[arg(long)]
    all: bool,
}

#[derive(Serialize)]
struct Plan {
    disks: usize,
    tolerate: usize,
    codes: Vec<Row>,
    baselines: Vec<Row>,
    /// The command that creates a pool with the first code.
    init: String,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    choice: Choice,
    usable_bytes: Option<u64>,
    rebuild_reads_bytes: Option<u64>,
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let advice = Advice::new(args.disks, args.tolerate).map_err(|e| Error::Usage(e.to_string()))?;
    let mut codes: Vec<Choice> = Vec::new();
    for choice in advice.codes {
        let outdone = !args.all && codes.iter().any(|above| above.rivals(&choice));
        if !outdone && args.max_helpers.is_none_or(|most| choice.helpers <= most) {
            codes.push(choice);
        }
    }
    let best = codes.first().ok_or_else(|| {
        Error::Usage("no code rebuilds from so few disks; try --max-helpers 2".to_owned())
    })?;
    let init = format!(
        "frfs init pool.toml --code '{}' --data-packets {} --disks disk{{1..{}}}",
        best.code, best.data_packets, args.disks
    );
    let bytes = |disks: f64| args.disk_size.map(|size| (size.0 as f64 * disks) as u64);
    let row = |choice: Choice| Row {
        usable_bytes: bytes(choice.usable_disks),
        rebuild_reads_bytes: bytes(choice.rebuild_reads_disks),
        choice,
    };
    let plan = Plan {
        disks: args.disks,
        tolerate: args.tolerate,
        codes: codes.into_iter().map(row).collect(),
        baselines: advice.baselines.into_iter().map(row).collect(),
        init,
    };
    show(json, &plan, describe);
    Ok(Exit::Done)
}

fn describe(plan: &Plan) -> String {
    let header = [
        "code",
        "M",
        "usable",
        "survives",
        "one more",
        "by copy",
        "helpers",
        "rebuild reads",
    ];
    let table = |rows: &[Row]| rows.iter().map(|row| line(cells(row))).collect::<String>();
    format!(
        "Codes for {} disks that survive the loss of any {}, most usable space first:\n\n{}{}\n\
         For comparison (frfs does not offer these):\n{}\n\
         survives: any this many lost disks. one more: the chance of surviving one beyond that.\n\
         by copy: lost disks rebuilt without decoding. helpers: disks that share a rebuild's reads.\n\
         These codes cost 2x space or more. Parity costs less, but reads more to rebuild.\n\n\
         To use the first, with your own directories after --disks:\n  {}",
        plan.disks,
        plan.tolerate,
        line(header.map(str::to_owned)),
        table(&plan.codes),
        table(&plan.baselines),
        plan.init
    )
}

fn line([code, data, usable, survives, more, copy, helpers, reads]: [String; 8]) -> String {
    format!(
        "  {code:<20}{data:>4}{usable:>13}{survives:>10}{more:>10}{copy:>9}{helpers:>9}{reads:>15}\n"
    )
}

fn cells(row: &Row) -> [String; 8] {
    let choice = &row.choice;
    let amount = |disks: f64, bytes: Option<u64>| {
        bytes.map_or(format!("{disks:.2} disks"), |b| {
            ByteSize(b).display().si().to_string()
        })
    };
    // One loss more is never proven safe, so rounding must not make it look certain.
    let chance = match (choice.survives_one_more * 100.0, choice.chance_exact) {
        (percent, _) if percent > 99.9 => ">99.9%".to_owned(),
        (percent, true) => format!("{percent:.1}%"),
        (percent, false) => format!("~{percent:.1}%"),
    };
    [
        choice.code.clone(),
        choice.data_packets.to_string(),
        amount(choice.usable_disks, row.usable_bytes),
        choice.tolerates.to_string(),
        chance,
        choice.copy_repair_survives.to_string(),
        choice.helpers.to_string(),
        amount(choice.rebuild_reads_disks, row.rebuild_reads_bytes),
    ]
}

//! `frfs analyze`: the parameters of a code.

use std::path::PathBuf;

use super::{Exit, show};
use crate::code::{Analysis, Code, Redundancy};
use crate::{Config, Error, Result};

/// A code, named by a config or by a spec.
#[derive(clap::Args)]
pub struct Args {
    /// A config file, or for `draw` also a mount point or a file of a mounted pool
    #[arg(required_unless_present = "code", conflicts_with_all = ["code", "data_packets", "tolerate"])]
    pub config: Option<PathBuf>,
    /// A code, such as petersen, complete:4 or 'fano*4'
    #[arg(long, value_name = "SPEC")]
    code: Option<String>,
    /// How many packets of a stripe are data
    #[arg(long, value_name = "M", conflicts_with = "tolerate")]
    data_packets: Option<usize>,
    /// Take the most data packets that survive any loss of this many disks
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
}

impl Args {
    pub fn code(&self) -> Result<Code> {
        if let Some(path) = &self.config {
            return Config::load_code(path);
        }
        let redundancy = (self.data_packets.map(Redundancy::DataPackets))
            .or(self.tolerate.map(Redundancy::Tolerate))
            .unwrap_or_default();
        Code::build(self.code.as_deref().unwrap_or_default(), None, redundancy)
            .map_err(|error| Error::Usage(error.to_string()))
    }
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let code = args.code()?;
    if let Err(too_large) = code.check_mountable() {
        log::warn!("{too_large}");
    }
    show(json, &Analysis::of(&code), |analysis| {
        let sections = [
            (analysis.code.as_str(), shape(analysis)),
            ("Losses", losses(analysis)),
            ("Repair", repair(analysis)),
            ("Bounds on d_min", bounds(analysis)),
        ];
        let section = |(title, rows): (&str, Rows)| {
            let lines = rows
                .iter()
                .map(|(name, value)| format!("  {name:<30}{value}\n"));
            format!("{title}\n{}", lines.collect::<String>())
        };
        sections.map(section).join("\n")
    });
    Ok(Exit::Done)
}

type Rows = Vec<(String, String)>;

fn row(name: impl ToString, value: impl ToString) -> (String, String) {
    (name.to_string(), value.to_string())
}

fn list(numbers: &[usize]) -> String {
    numbers
        .iter()
        .map(usize::to_string)
        .collect::<Vec<_>>()
        .join(" ")
}

/// A figure, marked if it is only proven from one `side`.
fn figure(value: usize, exact: bool, side: &str) -> String {
    if exact {
        value.to_string()
    } else {
        format!("at {side} {value} (a proven bound)")
    }
}

fn shape(a: &Analysis) -> Rows {
    let range = |(low, high): (&usize, &usize)| {
        if low == high {
            low.to_string()
        } else {
            format!("{low}..{high}")
        }
    };
    let coverage: Vec<_> = a
        .coverage
        .iter()
        .zip(&a.coverage_at_most)
        .map(range)
        .collect();
    let groups: Vec<_> = a
        .local_groups
        .iter()
        .map(|group| format!("[{}]", list(group)))
        .collect();
    vec![
        row("disks (n)", a.n),
        row("packets (θ)", a.theta),
        row("data packets (M)", a.data_packets),
        row("packets per disk (α)", a.alpha),
        row("copies (ρ)", a.rho),
        row("shared by two disks (β)", format!("at most {}", a.beta)),
        row("girth", a.girth),
        row("space", format!("{:.2}x (rate {:.3})", a.overhead, a.rate)),
        row("local groups", groups.join(" ")),
        row("packets on any 0, 1, … disks", coverage.join(" ")),
    ]
}

fn losses(a: &Analysis) -> Rows {
    let fatal = if a.d_min_exact {
        "a smallest fatal loss"
    } else {
        "smallest fatal loss found"
    };
    let mut rows = vec![
        row(
            "disks that may be lost",
            figure(a.tolerates, a.d_min_exact, "least"),
        ),
        row(
            "disks that always decode (k)",
            figure(a.k, a.d_min_exact, "most"),
        ),
        row(
            "minimum distance (d_min)",
            figure(a.d_min, a.d_min_exact, "least"),
        ),
        row(fatal, format!("slots {}", list(&a.fatal_set))),
    ];
    rows.extend(a.survival.iter().map(|s| {
        let kind = if s.exact { "possible" } else { "sampled" };
        row(
            format!("{} lost", s.lost),
            format!("survives {} of {} {kind}", s.survived, s.tried),
        )
    }));
    rows
}

fn repair(a: &Analysis) -> Rows {
    let local =
        a.local_repair
            .as_ref()
            .map_or("none found with equal shares".to_owned(), |local| {
                let survives = figure(local.survives, local.exact, "least");
                format!(
                    "{survives}, from {} helpers that send {} each",
                    local.helpers, local.packets_per_helper
                )
            });
    vec![
        row("helpers for one disk (r)", figure(a.r, a.r_exact, "most")),
        row("losses rebuilt by copying", a.copy_repair_survives),
        row("losses rebuilt locally", local),
    ]
}

fn bounds(a: &Analysis) -> Rows {
    let verdict =
        |met: Option<bool>| met.map_or("undecided", |met| if met { "met" } else { "not met" });
    let promise = |optimal: bool| {
        if optimal {
            ", so the code is optimal"
        } else {
            ""
        }
    };
    let mut rows: Rows = (a.bounds.iter())
        .map(|bound| {
            row(
                bound.name,
                format!("{}, {}", bound.d_min_at_most, verdict(bound.met)),
            )
        })
        .collect();
    rows.extend(a.girth_lemma.iter().map(|lemma| {
        let floor = format!(
            "any k disks hold {} packets or more",
            lemma.coverage_at_least
        );
        row(
            "girth (Lemmas 2 and 3)",
            floor + promise(lemma.predicts_optimal),
        )
    }));
    rows.extend(a.union_lemma.iter().map(|lemma| {
        let state = if lemma.condition_holds {
            "holds"
        } else {
            "fails"
        };
        let condition = format!("{state} with Δ = {}", lemma.delta);
        row(
            "condition of Lemma 5",
            condition + promise(lemma.predicts_optimal),
        )
    }));
    rows
}

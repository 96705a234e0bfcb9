//! The production code on simulated disks and a simulated clock, checked against a model.
//!
//! Each seed runs several lives of a pool. A life opens the pool and does random work, between
//! steps of the background workers. Meanwhile disks fail, leave, rot, fill, slow down and hang, and
//! the pool is reshaped or changes its disks. The process dies at a random change of some disk, and
//! the power may then be cut.
//!
//! | module | has |
//! |---|---|
//! | `machine` | The drives and the clock. |
//! | `setup` | The pool that a seed begins with. |
//! | `life` | The steps of a life. |
//! | `harm` | What goes wrong, and its healing. |
//! | `changes` | Reshaping, and adding, removing and replacing disks. |
//! | `checks` | What must hold at any moment. |
//!
//! The other modules are tests of cases that random work seldom reaches.
//!
//! `FRFS_SEEDS=FIRST..END` chooses the seeds, and replays a failure. `FRFS_TRACE=1` prints the steps.

/// Prints a step, for whoever replays a failure.
macro_rules! trace {
    ($($text:tt)*) => {
        if *$crate::sim::TRACES {
            eprintln!($($text)*);
        }
    };
}

mod changes;
mod checks;
mod crashes;
pub mod fuzz;
mod harm;
mod life;
mod machine;
mod margins;
mod model;
mod recovery;
mod setup;
mod upgrade;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use fastrand::Rng;

use crate::Config;
use harm::Harm;
use machine::Simulated;
use model::files::Model;

static TRACES: LazyLock<bool> = LazyLock::new(|| std::env::var_os("FRFS_TRACE").is_some());

/// A pool on its machine, and what is known of it.
struct Run {
    rng: Rng,
    machine: Simulated,
    /// The config as its owner last wrote it.
    config: Config,
    /// Other configs that may describe the pool, while a reshape has not finished, or even begun.
    others: Vec<Config>,
    /// Whether a change of the disks has failed, and may or may not have taken effect.
    is_unsure: bool,
    /// The lost disks that every code which may be in use tolerates, and its fewest slots.
    tolerates: usize,
    slots: usize,
    /// The drives that the pool may be using.
    used: BTreeSet<usize>,
    /// The trees that have existed since the last sync. The last is the present one.
    trees: Vec<Model>,
    /// What has been done to drives since the pool was last whole.
    harmed: BTreeMap<usize, Harm>,
    /// Whether the drives are so small that the files may not fit.
    is_tight: bool,
    changes_disks: bool,
}

fn run_seeds(share: u64) {
    let seeds = std::env::var("FRFS_SEEDS").unwrap_or("0..1000".into());
    let (first, end) = seeds.split_once("..").expect("FRFS_SEEDS is FIRST..END");
    let seeds = first.parse().unwrap()..end.parse::<u64>().unwrap();
    keep_the_promises(seeds.filter(|seed| seed % 2 == share));
}

fn keep_the_promises(seeds: impl Iterator<Item = u64>) {
    if *TRACES {
        let _ = env_logger::builder().parse_filters("debug").try_init();
    }
    let mut failed = Vec::new();
    for seed in seeds {
        let outcome = std::panic::catch_unwind(|| {
            let mut run = Run::varied(seed);
            for _ in 0..4 {
                run.live();
                run.check_with_the_most_losses();
                run.check_terms();
                if run.rng.u8(..3) == 0 {
                    run.harm();
                }
            }
            run.end();
        });
        if outcome.is_err() {
            eprintln!("seed {seed} has failed");
            failed.push(format!("FRFS_SEEDS={seed}..{}", seed + 1));
        }
    }
    assert!(failed.is_empty(), "replay with {failed:?}");
}

#[test]
fn even_seeds_keep_the_promises() {
    run_seeds(0);
}

#[test]
fn odd_seeds_keep_the_promises() {
    run_seeds(1);
}

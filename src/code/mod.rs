//! Placements, constructions, bounds, the codec and repair plans. Pure: no I/O.
//!
//! A [`Code`] has two layers. The outer code extends the data packets of a stripe with
//! Reed-Solomon parity, and the inner [`Placement`] stores each packet on several disks.
//!
//! Every search here counts steps rather than time, so all machines get the same answers.

mod advice;
mod analysis;
mod budget;
mod build;
mod codec;
mod cover;
mod losses;
mod offers;
mod placement;
mod repair;
mod scheme;
mod spread;
mod svg;

pub use advice::{Advice, Choice};
pub use analysis::{Analysis, Bound, GirthLemma, LocalRepair, Survival, UnionLemma};
// Public only for the benchmark.
#[doc(hidden)]
pub use codec::Codec;
pub(crate) use offers::{Offer, Offers};
pub use placement::Placement;
pub use repair::{Transfer, plan_repair};
pub use scheme::{Code, Redundancy};
pub(crate) use scheme::{DEFAULT_TOLERANCE, MAX_POOL_DISKS};
pub(crate) use spread::{Drive, Rules, Seater, journal_code, zones_survived};
pub use svg::draw;
pub(crate) use svg::draw_with_notes;

/// Why a code cannot be built or used. The message names the cause and a way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CodeError(String);

/// Returns a [`CodeError`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::code::CodeError(format!($($message)*)))
    };
}
use refuse;

//! From a spec such as `fano*4` to a placement.

mod designs;
mod field;
mod graph_search;
mod graphs;
mod spec;

pub(super) use spec::Spec;

/// The packets of each disk, not yet validated.
type Incidence = Vec<Vec<usize>>;

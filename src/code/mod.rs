//! Placements, constructions, bounds, the codec and repair plans. Pure: no I/O.

//! A filesystem that pools disks with fractional repetition codes.

pub mod code;

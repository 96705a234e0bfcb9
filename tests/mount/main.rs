//! Tests on real mounts. They need root and the tools that `scripts/test.sh` installs.

mod access;
mod disks;
mod fixtures;
mod harness;
mod manual;
mod operating;
mod planning;
mod programs;
mod refusals;
mod repair;
mod reshape;
mod store;

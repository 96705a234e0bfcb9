//! Tests on real mounts. They need root and the tools that `scripts/test.sh` installs.

mod access;
mod disks;
mod fixtures;
mod harness;
mod manual;
mod mapped;
mod mounting;
mod operating;
mod planning;
mod power;
mod programs;
mod refusals;
mod repair;
mod reshape;
mod scale;
mod snapshots;
mod store;

//! Tests on real mounts. They need root and the tools that `scripts/test.sh` installs.

mod access;
mod disks;
mod drives;
mod fixtures;
mod harness;
mod health;
mod manual;
mod mapped;
mod mounting;
mod operating;
mod planning;
mod power;
mod programs;
mod refusals;
mod repair;
mod replacing;
mod reshape;
mod scale;
mod snapshots;
mod spread;
mod store;

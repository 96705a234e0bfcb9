//! Tests on real mounts. They need root and the tools that `scripts/test.sh` installs.

mod disks;
mod harness;
mod operating;
mod programs;
mod refusals;
mod repair;
mod reshape;
mod store;

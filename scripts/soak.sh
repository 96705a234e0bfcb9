#!/usr/bin/env bash
# The long runs: 100,000 simulator seeds, 200 rounds of kill -9, a million fsx operations.
# Run as root, after scripts/test.sh has installed the tools.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:$PWD/target/tools/bin" FRFS_TEST_TIMEOUT=86400
FRFS_SEEDS=0..100000 cargo test --release --lib sim::
FRFS_KILL_ROUNDS=200 cargo test --release --test mount kill_9
FRFS_FSX_RUNS=67 FRFS_FSX_OPERATIONS=5000 cargo test --release --test mount fsx -- --test-threads 3

#!/usr/bin/env bash
# The long runs: 100,000 simulator seeds and 200 rounds of kill -9.
# Run as root, after scripts/test.sh has installed the tools.
set -euo pipefail
cd "$(dirname "$0")/.."
FRFS_SEEDS=0..100000 cargo test --release --lib sim::
FRFS_KILL_ROUNDS=200 cargo test --release --test mount kill_9

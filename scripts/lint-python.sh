#!/usr/bin/env bash
# Lints and type-checks scripts/spindles. The tools are installed into target/python.
set -euo pipefail
cd "$(dirname "$0")/.."

tools=$PWD/target/python
wanted="ruff==0.17.8 mypy==2.4.1"
if [ "$(cat "$tools/installed" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing $wanted into target/python"
    python3 -m venv --clear "$tools"
    # shellcheck disable=SC2086
    "$tools/bin/pip" install --quiet --disable-pip-version-check $wanted
    echo "$wanted" >"$tools/installed"
fi

cd scripts/spindles
"$tools/bin/ruff" format --no-cache --check .
"$tools/bin/ruff" check --no-cache .
"$tools/bin/mypy" --cache-dir "$tools/cache" .

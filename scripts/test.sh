#!/usr/bin/env bash
# Sets up .venv, then runs lint, types and tests.
#
#   scripts/test.sh [--wheel] [PYTEST ARGUMENTS]
#
# With --wheel, the tests run against the built wheel instead of the checkout. The tests of the
# command run it in a temporary folder, so they then prove that the wheel is whole.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

if [ "${1:-}" = --wheel ]; then
    shift
    install_wheel dev
else
    install_editable dev
fi

(
    cd "$root"
    "$venv/bin/ruff" check .
    "$venv/bin/ruff" format --check .
    "$venv/bin/mypy"
)
# The tests are named unless the arguments name some: pytest would look in the caller's folder.
tests=$root/tests
for argument in "$@"; do
    if [ -e "${argument%%::*}" ]; then tests=; fi
done
# Each worker has one thread and its own PyTorch in memory. An argument `-n 0` runs without them.
exec "$venv/bin/pytest" -c "$root/pyproject.toml" -n logical --maxprocesses 4 --dist worksteal \
    ${tests:+"$tests"} "$@"

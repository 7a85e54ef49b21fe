#!/usr/bin/env bash
# Sets up .venv, then runs lint, types and tests.
#
#   scripts/test.sh [--wheel] [--readers] [PYTEST ARGUMENTS]
#
# With --wheel, the tests run against the built wheel instead of the checkout. The tests of the
# command run it in a temporary folder, so they then prove that the wheel is whole.
# With --readers, the tools that some tests read results with are installed too. Those tests skip
# where their tool is absent.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
source "$root/scripts/readers.sh"

install=install_editable
readers=
while :; do
    case ${1:-} in
        --wheel) install=install_wheel ;;
        --readers) readers=$(mktemp -d) ;;
        *) break ;;
    esac
    shift
done

# pip and mypy keep only one core busy, so the readers come meanwhile.
if [ "$readers" ]; then
    make_venv
    fetch_readers "$readers" &
fi
$install dev
if [ "$readers" ]; then
    wait $!
    install_readers "$readers" &
fi
(
    cd "$root"
    "$venv/bin/ruff" check .
    "$venv/bin/ruff" format --check .
    "$venv/bin/mypy"
)
if [ "$readers" ]; then
    wait $!
    rm -r "$readers"
fi
# The tests are named unless the arguments name some: pytest would look in the caller's folder.
tests=$root/tests
for argument in "$@"; do
    if [ -e "${argument%%::*}" ]; then tests=; fi
done
# Each worker has one thread and its own PyTorch in memory. An argument `-n 0` runs without them.
exec "$venv/bin/pytest" -c "$root/pyproject.toml" -n logical --maxprocesses 4 --dist worksteal \
    ${tests:+"$tests"} "$@"

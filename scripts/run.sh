#!/usr/bin/env bash
# Runs `torchassim ARGUMENTS` in the caller's folder, and sets up .venv on first use.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

install_editable
exec "$venv/bin/torchassim" "$@"

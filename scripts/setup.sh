# Sourced by run.sh and test.sh: makes .venv and installs into it when something has changed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "torchassim needs Python 3.11, 3.12 or 3.13. Install one, or set PYTHON to its path." >&2
    return 1
}

make_venv() {
    if ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
        local python
        python=$(find_python)
        "$python" -m venv --clear "$venv" >&2
    fi
}

pip_() {
    "$venv/bin/python" -m pip --disable-pip-version-check "$@" >&2
}

# install_editable [EXTRA]: installs the checkout, unless it already is, with this pyproject.toml.
install_editable() {
    local stamp=$venv/installed-${1:-base} state
    state="$root $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$state" ]; then
        make_venv
        echo "Installing into $venv. The first time, PyTorch takes a few minutes." >&2
        (cd "$root" && pip_ install --quiet --editable ".${1:+[$1]}")
        echo "$state" | tee "$venv/installed-base" >"$stamp"
    fi
}

# install_wheel EXTRA: builds the wheel from a clean copy, and installs it in place of the checkout.
install_wheel() {
    local work
    work=$(mktemp -d)
    make_venv
    mkdir "$work/source"
    cp -R "$root"/{torchassim,configs,pyproject.toml,README.md} "$work/source"
    pip_ wheel --quiet --no-deps --wheel-dir "$work" "$work/source"
    rm -f "$venv"/installed-*
    pip_ uninstall --quiet --yes torchassim
    pip_ install --quiet "$(echo "$work"/*.whl)[$1]"
    rm -r "$work"
}

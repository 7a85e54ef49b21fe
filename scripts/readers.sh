# Sourced by test.sh: installs the other tools that the tests read results with.
# It takes two steps, so that each can run beside something else.

# Fetches what is slow to get, and leaves .venv as it is. pysteps has to be compiled.
fetch_readers() {
    if ! command -v chromium >/dev/null; then
        if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
            apt-get update -qq >&2
            DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends chromium >/dev/null
        else
            echo "Install Chromium, or the tests of report.html in a browser will skip." >&2
        fi
    fi
    pip_ wheel --quiet --no-deps --wheel-dir "$1" 'pivpy>=0.4,<0.5' 'pysteps>=1.21' 'vtk>=9.3'
}

install_readers() {
    pip_ install --quiet "$1"/{pysteps,vtk}-*.whl 'compliance-checker>=6.1' opencv-python-headless openpiv
    # pivpy's reader needs none of its many dependencies that are not here already.
    pip_ install --quiet --no-deps "$1"/pivpy-*.whl
    pip_ install --quiet 'lvpyio>=1.3' || echo "Without lvpyio, the tests of DaVis files skip." >&2
}

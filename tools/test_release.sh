#!/bin/sh
# Usage: tools/test_release.sh humble|jazzy [PYTEST ARGUMENT...]
# Runs the tests with the Python and the libraries of a ROS release, in .venv-RELEASE.
# RELEASE_PYTHON names that Python if it is not on the path.
set -eu
cd "$(dirname "$0")/.."
release=${1:-}
case $release in
    humble) version=3.10 ;;
    jazzy) version=3.12 ;;
    *) echo "usage: $0 humble|jazzy [PYTEST ARGUMENT...]" >&2; exit 2 ;;
esac
shift
venv=.venv-$release

if [ ! -e "$venv/bin/python" ]; then
    python=${RELEASE_PYTHON:-python$version}
    if ! "$python" --version 2>/dev/null | grep -qF "Python $version."; then
        echo "$release needs Python $version: install it, or name it in RELEASE_PYTHON" >&2
        exit 1
    fi
    "$python" -m venv "$venv"
fi

pip_install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --constraint "constraints/$release.txt" "$@"
}
recipe=$(cat setup.py constraints/"$release"*.txt | cksum)
if [ "$recipe" != "$(cat "$venv/.recipe" 2>/dev/null)" ]; then
    pip_install --editable '.[learned,link,test]'
    # A second step, since import-linter and evo ask for newer ones in parts that no test uses.
    pip_install --no-warn-conflicts --requirement "constraints/$release-oldest.txt"
    echo "$recipe" >"$venv/.recipe"
fi

"$venv/bin/python" -m pip list --disable-pip-version-check | grep -E '^(numba|numpy|opencv|scipy)'
# Or kernels that a test has just compiled would round differently from their cached copies.
"$venv/bin/lumivo" compile
PATH=$PWD/$venv/bin:$PATH exec "$venv/bin/python" -m pytest "$@"

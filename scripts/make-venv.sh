#!/bin/sh
# Make the virtual environment $1 from a Python of 3.12 or newer, wherever one is installed.
set -u
target=$1

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

try() {
    # Debian's Python can be recent and still lack the venv module, so creating is the real test.
    if is_recent "$1" && "$1" -m venv --clear "$target" >/dev/null 2>&1; then
        echo "Made $target with $("$1" --version)."
        exit 0
    fi
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
    echo "PYTHON=$PYTHON is not a Python of 3.12 or newer with the venv module." >&2
    exit 1
fi
if is_recent "$target/bin/python" && "$target/bin/python" -m pip --version >/dev/null 2>&1; then
    exit 0
fi
for python in python3 python3.12 python3.13 python3.14 python \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3 \
    "$(pyenv root 2>/dev/null)"/versions/3.*/bin/python3 \
    "$HOME"/.local/share/uv/python/*/bin/python3 \
    "$HOME"/.local/share/mise/installs/python/*/bin/python3 \
    "$HOME"/.asdf/installs/python/*/bin/python3 \
    "$HOME"/*conda*/bin/python3 "$HOME"/*forge*/bin/python3 \
    /opt/homebrew/bin/python3.1[2-9] /usr/local/bin/python3.1[2-9] /usr/bin/python3.1[2-9]; do
    try "$python"
done
if command -v uv >/dev/null 2>&1 && uv venv --seed --python 3.12 "$target"; then
    exit 0
fi
echo "groupbayes needs Python 3.12 or newer, with the venv module, and found none." >&2
echo "Install one, or name it: make PYTHON=/path/to/python3.12" >&2
exit 1

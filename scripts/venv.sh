#!/usr/bin/env bash
# Makes the folder $1 a Python environment with the tools of requirements.txt, unless it is one already.
set -euo pipefail

venv=$1
here=$(cd "$(dirname "$0")" && pwd)
if cmp -s "$here/requirements.txt" "$venv/requirements.txt"; then
    exit 0
fi
"$here/packages.sh" python3 python3-venv
echo "Installing the Python tools into $venv" >&2
PATH=/usr/bin:$PATH python3 -m venv "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$here/requirements.txt"
cp "$here/requirements.txt" "$venv/requirements.txt"

#!/usr/bin/env bash
# Install the package with no extras, outside the checkout, and use it as a newcomer would.
# It runs the README's example from the wheel. The argument "wheel" adds the demo and a fit on two
# workers; "git" does the same from this clone's HEAD, installed by its URL.
set -euo pipefail
cd "$(dirname "$0")/.."
root="$PWD" environment="$PWD/.venv-bare" scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

if ! cmp -s pyproject.toml "$environment/built-from.toml"; then
    "${PYTHON:-python3}" -m venv --clear "$environment"
fi
pip=("$environment/bin/python" -m pip --quiet)
"${pip[@]}" uninstall --yes pyrocopula 2> /dev/null
if [ "${1:-wheel}" = git ]; then
    package="git+file://$root@$(git rev-parse HEAD)"
else
    # Build from a copy, so that no stale file in build/ can get into the wheel.
    mkdir "$scratch/source" && cp -r pyproject.toml README.md pyrocopula "$scratch/source"
    "${pip[@]}" wheel --no-deps --wheel-dir "$scratch" "$scratch/source"
    package="$(echo "$scratch"/*.whl)"
fi
"${pip[@]}" install --constraint constraints.txt "$package"
cp pyproject.toml "$environment/built-from.toml"

mkdir "$scratch/work" && cd "$scratch/work"
sed -n '/^```python/,/^```/{/^```/!p}' "$root/README.md" > example.py
# With no other program on the PATH, a call to pgrep or the like would fail.
bare=("$(command -v timeout)" 300 "$(command -v env)" PATH="$environment/bin")
"${bare[@]}" python example.py > /dev/null
if [ $# -gt 0 ]; then
    "${bare[@]}" pyrocopula demo --quiet
    "${bare[@]}" pyrocopula fit pyrocopula-demo/recording.csv --x position --groups trial \
        --workers 2 --out results --quiet
fi
echo "It works with no extras."

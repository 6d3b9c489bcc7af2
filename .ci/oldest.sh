#!/usr/bin/env bash
# Run the tests with each dependency at the lower bound that pyproject.toml declares.
# torch stays at the build in constraints.txt, unless TORCH names another version.
set -euo pipefail
cd "$(dirname "$0")/.."
environment="$PWD/.venv-oldest"
python="$environment/bin/python"

if ! cmp -s pyproject.toml "$environment/built-from.toml" || [ -n "${TORCH:-}" ]; then
    "${PYTHON:-python3.11}" -m venv "$environment"
    grep -oP '"\K[\w-]+>=[\d.]+' pyproject.toml | grep -vE '^(torch|setuptools)>' |
        sed 's/>=/==/' > "$environment/bounds.txt"
    if [ -n "${TORCH:-}" ]; then echo "torch==$TORCH"; else cat constraints.txt; fi \
        >> "$environment/bounds.txt"
    "$python" -m pip install --quiet --prefer-binary --constraint "$environment/bounds.txt" \
        --editable ".[dev]"
    cp pyproject.toml "$environment/built-from.toml"
fi

export OMP_NUM_THREADS=1
"$python" -m pytest -q --ignore tests/test_sklearn.py "$@"
# Beside array_api_compat, scikit-learn 1.6 cannot import its own checks without this.
SCIPY_ARRAY_API=1 "$python" -m pytest -q tests/test_sklearn.py

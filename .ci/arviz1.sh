#!/usr/bin/env bash
# Run the ArviZ tests on ArviZ 1.x, which needs Python 3.12 or later. Needs micromamba.
set -euo pipefail
cd "$(dirname "$0")/.."

environment="$PWD/.venv-arviz1"
python="$environment/bin/python"

if ! cmp -s pyproject.toml "$environment/built-from.toml"; then
    # conda-forge has a small CPU build of torch; pip would fetch gigabytes of CUDA.
    micromamba create --yes --quiet --prefix "$environment" --channel conda-forge \
        python=3.12 pytorch-cpu pip
    # The constraint stops pip from replacing that build.
    "$python" -m pip list --format=freeze | grep '^torch==' > "$environment/torch.txt"
    "$python" -m pip install --quiet --constraint "$environment/torch.txt" \
        --editable . "arviz>=1,<2" h5netcdf h5py hypothesis pytest
    cp pyproject.toml "$environment/built-from.toml"
fi

"$python" -c 'import arviz; v = arviz.__version__; assert v.startswith("1."), v; print("ArviZ", v)'
"$python" -m pytest tests/diagnostics tests/models/test_arviz*.py tests/inference/test_nuts.py "$@"

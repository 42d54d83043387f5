#!/bin/sh
# Build a wheel, install it with no extras outside the checkout, and run a fit there.
set -eu
python=$1
root=$(pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
"$python" -m venv "$scratch/venv"
cd "$scratch"
venv/bin/pip install --quiet --constraint "$root/constraints.txt" dist/*.whl
venv/bin/python - <<'PYTHON'
import importlib.util

import arviz as az
import latentzoo as lz

for name in ("models", "samplers", "nutpie"):
    assert importlib.util.find_spec(name) is None, name
idata = lz.fit(lz.factor_analysis(lz.datasets.applicants().data, 4), random_seed=0)
assert idata.attrs["converged"]
idata.to_netcdf("result.nc")
assert lz.score(az.from_netcdf("result.nc")) == lz.score(idata)
rabbits = lz.datasets.rabbits()
model = lz.regression(rabbits.data, rabbits.covariates, noise="diagonal")
assert lz.compare_samplers(model, random_seed=0, progressbar=False)["agrees"].all()
print("The installed wheel fits, saves, loads and runs PyMC's own NUTS.")
PYTHON

#!/bin/sh
# Install with no extras outside the checkout, from a wheel and from git, and run the README there.
set -eu
python=$1
root=$(pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
"$python" -m venv "$scratch/venv"
cd "$scratch"
export MPLBACKEND=Agg
awk '/^```$/ { on = 0 } on; /^```python$/ { on = 1 }' "$root/README.md" >readme.py

venv/bin/pip install --quiet --constraint "$root/constraints.txt" dist/*.whl
# Numba uses the checkout's cache where the source is the same. The install below has none.
site=$(echo "$scratch"/venv/lib/python*/site-packages/latentzoo)
(cd "$root" && find samplers -name '*.nb[ic]') | while read -r file; do
    cp "$root/$file" "$site/$file"
done
venv/bin/python readme.py
venv/bin/python - <<'PYTHON'
import importlib.util

import arviz as az
import latentzoo as lz

for name in ("models", "samplers", "nutpie", "nibabel", "dask"):
    assert importlib.util.find_spec(name) is None, name
idata = lz.fit(lz.factor_analysis(lz.datasets.applicants().data, 4), random_seed=0)
assert idata.attrs["converged"]
idata.to_netcdf("result.nc")
assert lz.score(az.from_netcdf("result.nc")) == lz.score(idata)
rabbits = lz.datasets.rabbits()
model = lz.regression(rabbits.data, rabbits.covariates, noise="diagonal")
assert lz.compare_samplers(model, random_seed=0, progressbar=False)["agrees"].all()
scans = lz.datasets.simulate_activation()
try:
    lz.fmri_activation(scans.bold, scans.events, scans.tr)
except ImportError as error:
    assert "latentzoo[fmri]" in str(error)
else:
    raise AssertionError("nibabel is not installed")
print("The installed wheel fits, saves, loads and runs PyMC's own NUTS.")
PYTHON

# With nowhere to cache kernels: a file where each folder would go stops even root.
venv/bin/pip uninstall --quiet --yes latentzoo
rm -rf venv/lib/python*/site-packages/latentzoo
venv/bin/pip install --quiet --no-deps --no-compile "git+file://$root"
find venv/lib/python*/site-packages/latentzoo -type d -exec touch {}/__pycache__ \;
chmod -R a-w venv/lib/python*/site-packages/latentzoo
mkdir -p cache && touch cache/numba
XDG_CACHE_HOME="$scratch/cache" venv/bin/python readme.py
echo "So does a read-only install from git."

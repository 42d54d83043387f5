#!/bin/sh
# Install the oldest versions that pyproject.toml allows, and run the README and each family there.
set -eu
python=$1
root=$(pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" scripts/oldest_versions.py >"$scratch/oldest.txt"
"$python" -m venv "$scratch/venv"
# A copy, because other targets build in the checkout at the same time.
mkdir "$scratch/source"
git ls-files latentzoo models samplers pyproject.toml README.md LICENSE | tar -cT - | tar -xC "$scratch/source"
cd "$scratch"
venv/bin/pip install --quiet --no-compile --constraint oldest.txt "./source[nuts,spikes,fmri,distributed]"
venv/bin/pip check

# The fits are small, and an older Numba would optimise each kernel once for every caller.
export MPLBACKEND=Agg NUMBA_OPT=0
awk '/^```$/ { on = 0 } on; /^```python$/ { on = 1 }' "$root/README.md" >readme.py
venv/bin/python readme.py >/dev/null
venv/bin/python "$root/scripts/small_fits.py"
echo "The README and every family run on" $(cat oldest.txt)

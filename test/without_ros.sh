#!/usr/bin/env bash
# Installs into a fresh venv with nothing else on the PATH, and runs the commands from there.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/venv"
mkdir "$scratch/copy"
(cd "$source" && cp -r oci_fusion config msg setup.py pyproject.toml README.md LICENSE "$scratch/copy")
alone() { env -u PYTHONPATH PATH="$scratch/venv/bin" "$@"; }
cd "$scratch"
alone OCI_FUSION_NO_ROS=1 pip install --quiet --quiet --no-compile ./copy
grep -qx 'Root-Is-Purelib: true' venv/lib/*/site-packages/oci_fusion-*/WHEEL
test -f venv/lib/*/site-packages/oci_fusion/py.typed
stored=$source/test/data/release_0_1
alone oci-fusion solve "$stored/problem.json" | grep 'B = ..0.9248'
alone oci-fusion simulate demo --duration 3 --out out --bag | grep '^oci'
alone oci-fusion replay "$stored/bag" --team "$stored/team.yaml" | grep '^oci'
for live in demo "play demo" "replay $stored/bag --team $stored/team.yaml --live"; do
  # shellcheck disable=SC2086
  { alone oci-fusion $live 2>&1 || true; } | grep -q 'needs ROS 2'
done
alone python "$source/examples/small_team.py" team.png | grep '^c: RMSE'
test -s team.png
alone python - "$source/docs/python.md" <<'END'
import re, sys
for block in re.findall(r"```python\n(.*?)```", open(sys.argv[1]).read(), re.DOTALL):
    exec(block, {"__name__": "manual"})
END

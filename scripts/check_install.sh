#!/usr/bin/env bash
# Install scorematch as a wheel and from a git URL, and run its commands outside the checkout.
# Usage: check_install.sh PYTHON, where PYTHON has the dependencies and `build`.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m build --outdir dist "$checkout" > build.log 2>&1 || { cat build.log; exit 1; }
dependencies=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')

# Each new environment borrows the dependencies, but not the editable install, which needs a .pth file to run.
install() {
    "$python" -m venv --without-pip "$1"
    "$python" -m pip --python "$1/bin/python" install --quiet --no-deps "$2"
    echo "$dependencies" > "$("$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/borrowed.pth"
}
install wheel dist/*.whl
install git "git+file://$checkout"

for kind in wheel git; do
    "$kind/bin/scorematch-train" trainer.max_steps=10 callbacks.figures=0 hydra.run.dir="run-$kind"
done
wheel/bin/scorematch-sample run=run-wheel n=20 output=samples.csv
wheel/bin/scorematch-evaluate run=run-wheel data.path=samples.csv log_prob=false
wheel/bin/scorematch-impute run=run-wheel data.path=samples.csv
echo "The wheel and the git install both run."

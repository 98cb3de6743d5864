#!/usr/bin/env bash
# Tries esjax in a new environment, as others install it: check.sh TARGET PYTHON [TESTS].
set -euo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PATH=$work/venv/bin:$PATH
unset PYTHONPATH

extras=".[plot,traces,gymnax,gymnasium]"

add() {
    pip install --quiet --no-compile "$@"
}

run_outside() {
    (cd "$work" && esjax run --out "$1" && test -s "$1/summary.csv" && test -s "$1/cost.png")
}

some_tests() {
    add pytest hypothesis
    pytest -q tests/traces tests/adapters/test_{environments,spaces_and_ids}.py tests/settings \
        tests/test_docstrings.py
    run_outside results
}

# Prints the minor version and the path of a Python of each version that is here, the newest first.
pythons() {
    for python in "$1" $(compgen -c python3. | grep -x 'python3\.[0-9]*') "$work/conda/bin/python" \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        "$python" -c 'import sys; print(sys.version_info.minor, sys.executable)' 2> /dev/null || true
    done | sort --numeric-sort --reverse --unique
}

# A new Python can come out months before the wheels of JAX and llvmlite for it.
install_on_the_newest_python() {
    if command -v micromamba > /dev/null; then
        micromamba create --quiet --yes --prefix "$work/conda" --override-channels \
            --channel conda-forge python || true
    fi
    while read -r _ python; do
        if "$python" -m venv --clear "$work/venv" && add --only-binary :all: "${@:2}"; then
            return
        fi
        echo "esjax does not install on $python, so an older Python is tried" >&2
    done < <(pythons "$1")
    return 1
}

if [[ $1 == newest ]]; then
    install_on_the_newest_python "$2" ".[plot]" pytest-xdist hypothesis chex
elif [[ $1 == colab || $1 == notebook ]]; then
    python=$(pythons "$2" | sed -n 's/^13 //p')
    "${python:?Colab has Python 3.13, which was not found; give it as PYTHON=...}" -m venv "$work/venv"
else
    "$2" -m venv "$work/venv"
fi
export XDG_CACHE_HOME=$work/cache

case $1 in
newest)
    python -c "import sys, jax; print('Python', sys.version.split()[0], 'and JAX', jax.__version__)"
    OPENBLAS_NUM_THREADS=1 pytest -q -n auto --dist worksteal -m "not slow" "${@:3}"
    run_outside results
    ;;
oldest)
    python tests/elsewhere/oldest.py > "$work/oldest.txt"
    add --constraint "$work/oldest.txt" "$extras"
    some_tests
    ;;
colab)
    add --requirement tests/elsewhere/colab.txt
    pip freeze > "$work/before.txt"
    add "$extras"
    if grep --invert-match --fixed-strings --line-regexp --file <(pip freeze) "$work/before.txt"; then
        echo "installing esjax moved the packages above" >&2
        exit 1
    fi
    python -c "import numba"
    some_tests
    ;;
notebook)
    add --requirement tests/elsewhere/colab.txt nbconvert ipykernel
    ESJAX_NOTEBOOK_SMALL=1 jupyter nbconvert --to markdown --execute --output-dir "$work" \
        experiments/examples/gpu.ipynb
    test -s "$work"/gpu_files/*.png
    grep '^ *| ' "$work/gpu.md" | grep 'agrees'
    ;;
installed)
    pip wheel --quiet --no-deps --wheel-dir "$work" .
    wheel=$(echo "$work"/esjax-*.whl)
    for source in "file://$wheel" "git+file://localhost$checkout@$(git rev-parse HEAD)"; do
        add "esjax[plot,traces] @ $source"
        run_outside "${source%%:*}"
        (cd "$work" && esjax example size | sed 's/^\[size\]/&\npanels = 2/' > site.toml &&
            esjax size site.toml --out "size-${source%%:*}" && test -s "size-${source%%:*}/policy.h")
        pip uninstall --quiet --yes esjax
    done
    ;;
agent)
    add ".[gymnasium]" sb3-contrib
    python experiments/examples/masked_ppo.py
    ;;
libraries)
    add ".[plot,gymnax,jaxmarl]" rejax pytest hypothesis
    python -c "import rejax, jaxmarl"  # without them, the tests would be skipped
    pytest -q tests/adapters/test_{rejax,jaxmarl}.py
    ;;
*)
    echo "no check is named $1" >&2
    exit 2
    ;;
esac

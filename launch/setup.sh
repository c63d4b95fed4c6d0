# shellcheck shell=bash
# Sourced by the demos and test.sh. It enters the checkout, and makes and activates an environment with the project.
# PYTHON names the interpreter to start from, TORCHADMM_VENV the environment's folder, and PINS a file of further pins.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1
venv=${TORCHADMM_VENV:-$PWD/.venv}
python=${PYTHON:-python3}
pins=(launch/constraints.txt ${PINS:+"$PINS"})

recipe=$({ pwd; cat pyproject.toml "${pins[@]}"; } | cksum)
if [[ ! -x $venv/bin/python || $(cat "$venv/recipe" 2>/dev/null) != "$recipe" ]]; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchadmm needs Python 3.11 or later: name one in PYTHON." >&2
        exit 1
    fi
    echo "Installing torchadmm and its dependencies into $venv" >&2
    "$python" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet "${pins[@]/#/--constraint=}" --editable '.[test]' >&2
    echo "$recipe" >"$venv/recipe"
fi
# shellcheck source=/dev/null
source "$venv/bin/activate"

# Ranks on one machine need no interface but the loopback.
if [[ $(uname) == Linux ]]; then export GLOO_SOCKET_IFNAME=lo; else export GLOO_SOCKET_IFNAME=lo0; fi

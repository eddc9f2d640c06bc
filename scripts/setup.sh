# Sourced by the other scripts: enter the checkout, and install it with the extras named in $1.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
# Unpinned, pip would fetch the newest PyTorch with several gigabytes of CUDA libraries.
python -m pip install --quiet torch==2.13.0
python -m pip install --quiet --editable ".[$1]"

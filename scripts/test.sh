#!/usr/bin/env bash
# Set up .venv and run the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh" test
OMP_NUM_THREADS=1 python -m pytest --quiet --numprocesses auto --dist loadgroup "$@"

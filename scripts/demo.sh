#!/usr/bin/env bash
# Set up .venv and run the demo.
set -euo pipefail
source "$(dirname "$0")/setup.sh" demo
python scripts/demo.py

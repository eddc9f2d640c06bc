"""Install the project outside the checkout, and use it: with no extras, then as the README says."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EFFECT = ["effect", "--outcome", "y", "--treatment", "d", "--covariates", "x"]
PLAIN = """
import numpy as np, pandas as pd, kernel_rdr as rdr
x, d, noise = np.random.default_rng(0).normal(size=(3, 500))
df = pd.DataFrame({"x": x, "d": 1 * (d + x > 0), "y": x**2 + 2 * (d + x > 0) + noise})
df.to_csv("study.csv")
df.to_stata("study.dta")
design = rdr.treatment_effect(df, outcome="y", treatment="d", covariates=["x"])
print(rdr.fit(design)["effect"].estimate)
"""


def run(*command, status=0):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(f"{command} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def requirement(source):
    """The git URL has the last commit. The wheel is built from a source distribution."""
    if source == "git":
        # pip takes extras only with a URL that names a host.
        return f"git+{ROOT.as_uri()}".replace("file://", "file://localhost", 1)
    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    return next(Path("dist").glob("*.whl")).absolute().as_uri()


def check(source):
    venv.create("environment", with_pip=True)
    python, command = (
        Path("environment/bin", name).absolute() for name in ("python", "kernel-rdr")
    )
    # The CPU build that setup.sh installs. Unpinned, pip would fetch gigabytes of CUDA libraries.
    [torch] = re.findall(r"torch==\S+", (ROOT / "scripts/setup.sh").read_text())
    install, package = [python, "-m", "pip", "install", "--no-compile"], requirement(source)
    run(*install, torch, package)

    wanted = float(run(python, "-c", PLAIN).stdout)
    assert abs(wanted - 2) < 0.3, wanted
    for start in ([command], [python, "-m", "kernel_rdr"]):
        printed = json.loads(run(*start, *EFFECT, "study.csv", "--json").stdout)
        assert abs(printed["estimates"]["effect"]["estimate"] - wanted) < 1e-6, printed

    for extra, more in {
        "files": ["study.dta"],
        "plot": ["study.csv", "--plot", "study.png"],
        "dask": ["study.csv", "--client", "inproc://unused"],
    }.items():
        message = run(command, *EFFECT, *more, status=2).stderr
        assert f"kernel-rdr[{extra}]" in message, message

    run(*install, f"kernel-rdr[demo] @ {package}")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    printed = "".join(run(python, "-c", example).stdout for example in examples)
    assert re.search(r"effect +3\.4", printed), printed
    print(f"Installed from {source}: the examples and the command line run, and extras are named.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=["wheel", "git"])
    source = parser.parse_args().source
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check(source)
        os.chdir(ROOT)


if __name__ == "__main__":
    main()

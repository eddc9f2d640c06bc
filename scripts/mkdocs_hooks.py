"""The README is the manual's first page, and the reference gains the docstrings."""

import re
from pathlib import Path

from mkdocs.structure.files import File

#: Classes that users are handed, and do not import.
RETURNED = [
    "results.pooling.Pooled",
    "results.sensitivity.Sensitivity",
    "identities.report.IdentityReport",
    "identities.contraction.ContractionBound",
    "identities.decomposition.Decomposition",
    "studies.bandwidth_result.BandwidthStudy",
    "studies.depth.DepthStudy",
    "studies.simulation_result.SimulationStudy",
]


def on_files(files, config):
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    names = [*re.findall(r"^\| `(\w+)` \|", markdown, re.MULTILINE), *RETURNED]
    # The methods of settings are internal. Those of what a call returns are shown.
    members = "\n    options: {members: null, merge_init_into_class: false}"
    entries = (
        f"::: kernel_rdr.{name}"
        + members * (name in ("Result", "Estimate", "functional", *RETURNED))
        for name in names
    )
    return "\n\n".join([markdown, "## Arguments and methods", *entries])

"""Prints each lower bound of what users install, as a pin."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][x] for x in ("plot", "traces", "gymnax", "gymnasium")]
for group in (project["dependencies"], *extras):
    print(*(line.replace(">=", "==") for line in group), sep="\n")

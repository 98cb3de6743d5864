"""Makes the manual's pictures again: all of them, or those named, such as `policy.png`.

The pictures in `paper/` and `learners/` come from the `report.py` beside them.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Each is a plot of a scenario, or a file that the code of a page writes.
SOURCES = {
    "docs/images/example.png": "esjax/scenario/example.toml",
    "docs/images/policy.png": "docs/python.md",
    "docs/images/run.png": "docs/agents.md",
    "docs/images/own_model.png": "docs/tutorials/own_model.md",
    "docs/images/frontier.png": "esjax/sizing/example.toml",
    "docs/images/year.png": "esjax/sizing/example.toml",
    "experiments/examples/cross_entropy_sweep.png": "experiments/examples/cross_entropy_sweep.toml",
}


def make(picture: Path, source: Path) -> None:
    if source.parent.name == "sizing":
        arguments, made = ["-m", "esjax", "size", str(source), "--out", "."], picture.name
    elif source.suffix == ".toml":
        arguments, made = ["-m", "esjax", "run", str(source), "--out", "."], "cost.png"
    else:
        code = re.findall(r"^```python\n(.*?)^```", source.read_text(), re.DOTALL | re.MULTILINE)
        arguments, made = ["-c", "\n".join(code)], picture.name
    with tempfile.TemporaryDirectory() as work:
        subprocess.run([sys.executable, *arguments], cwd=work, check=True)
        shutil.copyfile(Path(work, made), picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    known = {Path(picture).name: picture for picture in SOURCES}
    for name in parser.parse_args().names or known:
        if name not in known:
            parser.error(f"names: {name} is none of {', '.join(known)}")
        make(ROOT / known[name], ROOT / SOURCES[known[name]])


if __name__ == "__main__":
    main()

"""Prints the lower bounds of pyproject.toml as exact versions, for pip's `--constraint`."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    for requirement in [*project["dependencies"], *extras["train"], *extras["mri"]]:
        print("{}=={}".format(*re.match(r"([\w-]+)(?:\[\w+\])?>=([\w.]+)", requirement).groups()))

"""Print pip constraints that pin each dependency in a pyproject.toml to the least version that it allows."""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement


def main(path: str) -> None:
    for text in tomllib.loads(Path(path).read_text())["project"]["dependencies"]:
        requirement = Requirement(text)
        (floor,) = (part.version for part in requirement.specifier if part.operator == ">=")
        print(f"{requirement.name}=={floor}")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The manual's snippets, run as a reader would: in order, in one folder."""

import ast
import re
import shlex
import sys
from pathlib import Path

import pytest
from programs import BSFEM, ROOT, call, launch

SOLVERS = (
    "core",
    "timestepping",
    "nonlinear",
    "fem",
    "eigen",
    "continuation",
    "analysis",
    "spectral",
    "simulation",
)


@pytest.mark.dolfinx
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/python.md",
        "docs/regions.md",
        "docs/reactions.md",
        "docs/stability.md",
    ],
)
def test_snippets(page):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    for language, text in blocks:
        if language == "toml":
            Path("model.toml").write_text(text)
        for command, expected in re.findall(r"\$ (.*)\n([^$]*)", text) if language == "console" else ():
            launcher, arguments = (shlex.split(part) for part in command.split("bsfem ", 1))
            output = (
                launch(*BSFEM, *arguments, ranks=int(launcher[-1])).stdout if launcher else call(*arguments)
            )
            assert [line for line in expected.splitlines() if line not in output] == [], output
    if script := "\n".join(text for language, text in blocks if language == "python"):
        done = launch(sys.executable, "-c", script)
        assert done.returncode == 0, done.stderr


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_imports_run_in_the_order_of_the_architecture_page():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("## One run")[0]
    order = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\| (`.*?) \|", page)))
    forbidden = {("fem", "analysis"), *((solver, "plots") for solver in SOLVERS)}
    for file in [*(ROOT / "bsfem").glob("*/**/*.py"), ROOT / "bsfem/discretisation.py"]:
        package = file.relative_to(ROOT).parts[1].removesuffix(".py")
        for imported in imported_packages(file) - {"__version__"}:
            assert order.index(imported) <= order.index(package), (file, imported)
            assert (package, imported) not in forbidden, file


def imported_packages(file):
    names = []
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names += [prefix + alias.name for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("bsfem.")}


def test_the_files_that_the_architecture_page_names_exist():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", page):
        assert (ROOT / "bsfem" / name).exists() or (ROOT / name).exists(), name

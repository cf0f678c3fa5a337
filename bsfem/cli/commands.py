"""One function for each command. Each imports only what it needs, to start quickly."""

import tomllib
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bsfem
from bsfem import limits
from bsfem.cli import reports
from bsfem.errors import InputError, dispensable, excerpt, log
from bsfem.files import csv_text, make_folder, our_column, write_text

if TYPE_CHECKING:
    from bsfem.case.case import Case


@dataclass(frozen=True)
class Reply:
    """A command's result: the data that `--json` prints, the text for people, and the exit status."""

    data: dict[str, Any]
    text: str
    status: int = 0


def run(arguments: Namespace) -> Reply:
    """Simulate a case into a run folder. Collective."""
    out = _out(arguments)
    case = _case(arguments).set({"start.run": arguments.start} if arguments.start else {})
    summary = bsfem.run(case, out, overwrite=arguments.overwrite)
    return Reply(summary | {"folder": out}, reports.run(summary, out))


def resume(arguments: Namespace) -> Reply:
    """Continue a run from its checkpoint. Collective."""
    summary = bsfem.resume(arguments.folder, _changes(arguments))
    return Reply(summary | {"folder": arguments.folder}, reports.run(summary, arguments.folder))


def stability(arguments: Namespace) -> Reply:
    """Compute the growth rates of a steady state, by the ball's theory or numerically. Collective."""
    from bsfem.analysis.scope import outside_theory

    case = _case(arguments)
    data = {}
    texts = []
    reason = "this starts from a run." if arguments.start else outside_theory(case)
    if reason and arguments.max_degree is not None:
        raise InputError(
            f"--max-degree is for the ground state of a ball's theory, but {reason} Use --count."
        )
    if not reason:
        data = bsfem.analysis.stability(case, arguments.max_degree).to_dict()
        texts.append(reports.stability(data))
    if reason or arguments.count is not None or arguments.out:
        out = _out(arguments, "-stability")
        count = 10 if arguments.count is None else arguments.count
        data = bsfem.rates(case, count, start=arguments.start, out=out) | {"folder": out} | data
        texts.append(reports.rates(data))
    return Reply(data, "\n\n".join(texts))


def onset(arguments: Namespace) -> Reply:
    """Find the ground state's bifurcation points, with their normal forms on a ball. Collective."""
    from bsfem.analysis.scope import outside_theory

    case = _case(arguments)
    degree = arguments.degree
    if reason := outside_theory(case):
        if degree is not None:
            log.warning(f"--degree is ignored, and all points are given with no normal form: {reason}")
        points = bsfem.bifurcations(case, arguments.vary, arguments.between)
        where = "The ground state"
    elif degree is None:
        raise InputError("on a ball, --degree is needed. `bsfem stability` shows which degrees grow.")
    else:
        found = bsfem.analysis.onset(case, degree, arguments.vary, arguments.between)
        points = [point.to_dict() for point in found]
        where = f"Degree {degree}"
    text = "\n\n".join(reports.point(point, arguments.equations) for point in points)
    return Reply({"points": points}, text or f"{where} has no bifurcation in this range.")


def branches(arguments: Namespace) -> Reply:
    """Continue branches of steady states in one parameter. Collective."""
    out = _out(arguments, "-branches")
    options = {key: getattr(arguments, key) for key in ("start", "degree", "at", "depth", "max_points")}
    data = bsfem.branches(_case(arguments), arguments.vary, arguments.between, out=out, **options) | {
        "folder": out
    }
    return Reply(data, reports.branches(data))


def curves(arguments: Namespace) -> Reply:
    """Trace a ball's neutral curves in two parameters, and write them as a table and a figure."""
    from bsfem.plots.theory import curves_figure
    from bsfem.storage.ownership import OutputFolder
    from bsfem.storage.products import CURVES

    case = _case(arguments)
    ranges = {name: [_number(end, "--vary") for end in ends] for name, *ends in arguments.vary}
    with OutputFolder(_out(arguments, "-curves"), CURVES) as output:
        output.reserve(["curves.csv", "curves.png"])
        diagram = bsfem.analysis.curves(case, ranges, arguments.degrees)
        write_text(output.claim("curves.csv"), csv_text(diagram.rows()))
        files = [str(output.path / "curves.csv")]
        with dispensable("draw the curves"):
            files.append(str(curves_figure(diagram, case.title, output.claim("curves.png"))))
    data = diagram.to_dict() | {"files": files}
    return Reply(data, reports.curves(data))


def verify(arguments: Namespace) -> Reply:
    """Check a normal form against simulations. The status is 1 if a check fails. Collective."""
    out = _out(arguments, "-verify")
    result = bsfem.verify(
        _case(arguments),
        arguments.degree,
        arguments.vary,
        arguments.between,
        distances=arguments.distances,
        coefficients={
            k: _number(v, "--coefficient") for k, v in _pairs(arguments.coefficient, "--coefficient")
        },
        from_noise=not arguments.no_noise,
        out=out,
    )
    data = result.to_dict() | {"folder": out}
    return Reply(data, reports.verification(data), 0 if result.passed else 1)


def sweep(arguments: Namespace) -> Reply:
    """Run a grid of parameters and seeds. The status is 1 if no point finishes. Collective."""
    out = _out(arguments, "-sweep")
    grid = {key: _values(text) for key, text in _pairs(arguments.grid, "--grid")}
    if len(grid) < len(arguments.grid):
        raise InputError("--grid: a key is given twice. Give all its values at once, as KEY=A,B,C.")
    rows = bsfem.sweep(_case(arguments), grid, out, seeds=arguments.seeds)
    shown = [our_column(name, grid) for name in ("seed", "status", "l", "symmetry", "dynamics", "period")]
    text = reports.table(rows, [*grid, *shown])
    status = 0 if any(row[our_column("status", grid)] == "finished" for row in rows) else 1
    return Reply({"points": rows, "folder": out}, f"{text}\nWrote sweep.csv and sweep.png in {out}", status)


def plot(arguments: Namespace) -> Reply:
    """Draw the pictures of a run."""
    files = bsfem.plot(
        arguments.folder, arguments.out, time=arguments.time, animation=not arguments.no_animation
    )
    return Reply({"files": list(map(str, files))}, "\n".join(map(str, files)))


def mesh(arguments: Namespace) -> Reply:
    """Build a mesh from a script, a file, an image or a case; describe it; and save it if asked."""
    from bsfem.mesh.description import ImageOptions
    from bsfem.mesh.generate.gmsh_scripts import run_recipe
    from bsfem.mesh.io.files import ReadOptions, names_an_image, read_label_image, read_mesh
    from bsfem.mesh.io.suffixes import names_a_mesh
    from bsfem.mesh.tagged_mesh import marked
    from bsfem.simulation.describe import describe_mesh
    from bsfem.simulation.initial_mesh import first_mesh
    from bsfem.storage.meshes import check_replaceable, save_mesh

    source = Path(arguments.source)
    out = arguments.out
    is_case = not names_a_mesh(source)
    if out and (Path(out).suffix != ".vtu" or Path(out).resolve() == source.resolve()):
        raise InputError(f"--out must name a .vtu file other than the source, but is {excerpt(out)}.")
    if not 0 < arguments.scale < float("inf") or (arguments.scale != 1 if is_case else arguments.set):
        raise InputError("--scale takes a positive number and is for files and scripts; --set is for cases.")
    image = ImageOptions(tuple(arguments.voxel), (), arguments.background, arguments.dataset)
    for_files = arguments.size is not None or arguments.cap or image != ImageOptions()
    if for_files and (
        is_case or source.suffix.lower() == ".geo" or not 0 < (arguments.size or 1) < float("inf")
    ):
        raise InputError(
            "--size, --cap, --voxel, --background and --dataset are for surfaces and images, "
            "and a size must be positive."
        )
    if source.suffix.lower() == ".geo":
        out = out or f"results/{source.stem}.vtu"
    if out:
        check_replaceable(Path(out))
    groups: list[Any] = []
    reading: dict[str, Any] = {}
    if is_case:
        tagged_mesh = first_mesh(bsfem.load(arguments.source, _changes(arguments)))[1]
    elif source.suffix.lower() == ".geo":
        built, groups = run_recipe(source)
        tagged_mesh = marked(replace(built, points=arguments.scale * built.points))
    else:
        options = ReadOptions(cap=arguments.cap, image=image)
        if names_an_image(source):
            built, groups, reading = read_label_image(source, arguments.scale, arguments.size, options)
        else:
            built, groups = read_mesh(source, arguments.scale, arguments.size, options)
        tagged_mesh = marked(built)
    if out:
        save_mesh(
            Path(out), tagged_mesh.mesh, groups or tagged_mesh.named_groups(), reading.get("length_unit")
        )
    data = describe_mesh(tagged_mesh, groups) | reading | ({"file": out} if out else {})
    return Reply(data, reports.mesh(data))


def cases(_: Namespace) -> Reply:
    """List the built-in cases."""
    from bsfem.case.loading import builtin_cases

    rows = [{"name": name, "title": bsfem.load(path).title} for name, path in builtin_cases().items()]
    return Reply({"cases": rows}, reports.table(rows))


def new(arguments: Namespace) -> Reply:
    """Write a case file to edit, from the template or from another case."""
    from bsfem.case.loading import TEMPLATE

    path = Path(arguments.file)
    if path.exists():
        raise InputError(f"{path} exists already. Choose another name.")
    text = (
        bsfem.load(arguments.source).to_toml() if arguments.source else TEMPLATE.read_text(encoding="utf-8")
    )
    write_text(make_folder(path.parent) / path.name, text)
    return Reply({"file": str(path)}, f"Wrote {path}. Edit it, and check it with: bsfem show {path}")


def show(arguments: Namespace) -> Reply:
    """Describe a case as it was understood."""
    from bsfem.simulation.describe import describe_case

    data = describe_case(_case(arguments))
    return Reply(data, reports.case(data))


def doctor(_: Namespace) -> Reply:
    """Check the installation. The status is 1 if a check fails. Collective."""
    from bsfem.cli.doctor import examine

    checks = examine()
    healthy = all(check["ok"] for check in checks)
    lines = (f"{'ok' if c['ok'] else 'FAIL':6}{c['check']:10}{c['detail']}" for c in checks)
    return Reply({"ok": healthy, "checks": checks}, "\n".join(lines), 0 if healthy else 1)


def _case(arguments: Namespace) -> "Case":
    return bsfem.load(arguments.case, _changes(arguments))


def _out(arguments: Namespace, ending: str = "") -> str:
    return str(arguments.out or Path("results", Path(arguments.case).stem + ending))


def _pairs(items: list[str], option: str) -> list[tuple[str, str]]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{option} takes KEY=VALUE, but got {excerpt(item)}.")
    return [(key.strip(), value.strip()) for key, _, value in (item.partition("=") for item in items)]


def _changes(arguments: Namespace) -> dict[str, Any]:
    """Read the --set options. A value is parsed as TOML if it can be, and is otherwise plain text."""
    changes: dict[str, Any] = {}
    for key, text in _pairs(arguments.set, "--set"):
        changes[key] = text
        if key != "title" and "\n" not in text:
            with suppress(ValueError, RecursionError):
                changes[key] = tomllib.loads(f"value = {text}")["value"]
    return changes


def _number(text: str, option: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise InputError(f"{option}: {excerpt(text)} is not a number.") from None


def _values(text: str) -> list[float]:
    if ":" not in text:
        return [_number(part, "--grid") for part in text.split(",")]
    low, high, count = [_number(part, "--grid") for part in (*text.split(":", 2), "nan")][:3]
    if not (2 <= count <= limits.SWEEP_POINTS and count.is_integer()):
        raise InputError(
            f"--grid: write {excerpt(text)} as LO:HI:COUNT, with a count from 2 to {limits.SWEEP_POINTS:,}."
        )
    return [float(f"{low + (high - low) * i / (count - 1):.12g}") for i in range(int(count))]

import json
import sys
from pathlib import Path

import meshio
import pytest
from cases import single, small
from programs import BSFEM, ROOT, launch, save

pytestmark = pytest.mark.dolfinx


def test_one_two_and_three_ranks_agree():
    done = launch(sys.executable, ROOT / "tests/ranks.py", ranks=3)
    assert done.returncode == 0, done.stderr
    for name, (difference, fewest_nodes) in json.loads(done.stdout).items():
        assert difference < 1e-8, name
        assert fewest_nodes == 0 or not name.startswith("no facet")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "geometry.file=absent.msh"], "no such mesh file"),
        (["--set", "geometry.file=cut.msh"], "truncated"),
        (["--set", "geometry.file=skin.msh"], "the surface is open"),
        (["--out", "cut.msh/run"], "cannot write to the folder"),
    ],
)
def test_bad_input_on_one_rank_ends_all_with_one_message(options, message):
    corners, faces = (
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    )
    meshio.write_points_cells(
        "skin.msh", corners, [("triangle", faces[1:])], file_format="gmsh22", binary=False
    )
    Path("cut.msh").write_bytes(Path("skin.msh").read_bytes()[:-40])
    done = launch(*BSFEM, "run", "binding", *options, ranks=2, timeout=90)
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert message in line
    assert not Path("results/binding").exists()


def test_a_blow_up_on_two_ranks_gives_one_message():
    done = launch(
        *BSFEM,
        "run",
        save(single("u^2", end=5, step=0.25).set({"surface.u.reaction": "exp(9*u)"})),
        ranks=2,
        timeout=90,
    )
    assert (done.returncode, done.stderr.count("error")) == (1, 1)


def test_an_exception_on_one_rank_does_not_hang_the_other():
    script = f"import bsfem; bsfem.run('{save(small())}', observers=[lambda s: 1 / (1 - s.comm.rank) < 0])"
    done = launch(sys.executable, "-c", script, ranks=2, timeout=90)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


def test_a_foreign_launcher_is_caught():
    done = launch(*BSFEM, "run", "binding", OMPI_COMM_WORLD_RANK="0", OMPI_COMM_WORLD_SIZE="2")
    assert done.returncode == 2
    assert "2 separate serial runs" in done.stderr

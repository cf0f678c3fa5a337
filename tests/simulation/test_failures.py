import re

import numpy as np
import pytest
from cases import single, small
from programs import BSFEM, launch, save

import bsfem
from bsfem import ComputationError, InputError

pytestmark = pytest.mark.dolfinx


@pytest.mark.parametrize(
    ("case", "when", "message"),
    [
        (single("u^2", end=5), 1.0, "step collapsed"),
        (single("u^2", end=5, step=0.01), 1.0, "blows up"),
        (single("-1 + 1e-9*sqrt(u)", end=5), 1.0, "surface.u.reaction has no finite value"),
        (single("-1 + 1e-9*log(u)", end=5, step=0.03), 0.99, "smaller time.step"),
    ],
)
def test_a_failure_names_time_species_and_remedy_and_keeps_the_last_state(case, when, message):
    with pytest.raises(ComputationError, match=f"species u .*{message}.*is kept") as caught:
        bsfem.run(case, "run")
    t = float(re.search(r"at t = ([\d.e-]+),", str(caught.value))[1])
    assert t == pytest.approx(when, abs=0.02)
    run = bsfem.open_run("run")
    assert (run.summary["status"], run.times[-1]) == ("failed", pytest.approx(t))
    assert np.isfinite(run.values("u")).all()


def test_a_diverged_solve_is_reported():
    done = launch(*BSFEM, "run", save(small()), PETSC_OPTIONS="-ksp_type gmres -pc_type none -ksp_max_it 2")
    assert done.returncode == 1
    assert re.search(r"at t = 0, in the species \w.*diverged.*Try", done.stderr)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"surface.u.initial": "sqrt(z)"}, "surface.u.initial.*not finite"),
        ({"bulk.U.initial": 0, "bulk.U.flux": "1/U"}, "bulk.U.flux has no finite value.*where U = 0"),
        ({"geometry.size": 1e-5}, "geometry.size.*limit"),
        ({"geometry.size": 1e-90}, "geometry.size.*limit"),
    ],
)
def test_a_run_that_cannot_start_leaves_the_earlier_one(changes, message):
    bsfem.run(small({"time.end": 0.5}), "run")
    with pytest.raises(InputError, match=message):
        bsfem.run(small(changes), "run", overwrite=True)
    assert list(bsfem.open_run("run").times) == [0, 0.5]

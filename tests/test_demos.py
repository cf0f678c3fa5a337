import re
import sys

import numpy as np
import pytest
from programs import ROOT, launch

pytestmark = pytest.mark.dolfinx


def output(script, *arguments):
    done = launch(sys.executable, ROOT / "demos" / script, *arguments, ranks=2)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_brusselator():
    description, rms = output("brusselator.py").split(": rms")
    assert (description, float(rms)) == ("axisymmetric, two spots", pytest.approx(0.69377, rel=0.01))


@pytest.mark.slow
def test_polarity():
    rows = [tuple(map(float, row)) for row in re.findall(r"rms (\S+), .* (\S+)\n", output("polarity.py"))]
    assert rows[1][1] == pytest.approx(rows[2][1], rel=0.01)
    assert rows[-1][0] in (pytest.approx(0.36979, rel=0.01), pytest.approx(0.40130, rel=0.01))


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        pytest.param("cdc42", [3.6501, 0.4019, 7.4201, 0.2029], 0.02, marks=pytest.mark.slow),
        pytest.param("phosphorylation", [0.79061216, 0.25616698], 1e-3, marks=pytest.mark.slow),
        ("binding", [0.414214, 0.302776], 1e-3),
        pytest.param("wave-pinning", [0.18787, 0.07262], 1e-3, marks=pytest.mark.slow),
    ],
)
def test_published_models(name, expected, tolerance):
    found = re.findall(r": (\S+) against", output("published.py", name))
    assert list(map(float, found)) == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
def test_nucleus():
    entered, found = map(float, re.match(r"entered (\S+), found (\S+)", output("nucleus.py")).groups())
    assert entered == found == pytest.approx(8 * np.pi, rel=2e-3)

"""A few seeds of `make trials`, and the judge itself."""

from dataclasses import replace

import numpy as np
import pytest
import sympy

from trials import judging
from trials.finite_volumes import Field, Profile, S, solved
from trials.profiles import U


@pytest.mark.dolfinx
@pytest.mark.parametrize("seed", [1, 4, 5, 11, 14, 19, 21, 25, 35, 36, 69])
def test_a_trial_is_right(seed):
    outcome = judging.judged(seed)
    assert outcome.verdict == judging.RIGHT, outcome


@pytest.mark.dolfinx
def test_a_wrong_answer_is_caught(monkeypatch):
    problem = judging.problem_of(21)
    monkeypatch.setattr(
        judging, "problem_of", lambda _: replace(problem, solve=lambda t: problem.solve(0.9 * t))
    )
    assert judging.judged(21).verdict == judging.WRONG


def test_the_finite_volumes_give_a_decaying_mode_of_a_ball():
    root = 4.493409457909064  # of tan x = x
    profile = Profile([Field(U, 1, 0, sympy.sin(root * S) / (root * S))], 0.1)
    answers = solved(profile, 3, {"p": 0.5}, np.array([0, 0.1]))
    assert answers["u"]["p"][1] == pytest.approx(np.sinc(root / 2 / np.pi) * np.exp(-0.1 * root**2), rel=1e-5)

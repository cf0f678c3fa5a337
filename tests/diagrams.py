"""Reading the result of `branches`, and a model that its tests share."""

from itertools import pairwise

import pytest

import bsfem


def special(branch, kind=None):
    return [point for point in branch["special"] if kind in (None, point["kind"])]


def events(branch):
    return [(point["kind"], pytest.approx(point["value"], abs=1e-5)) for point in branch["special"]]


def at(branch, value):
    return sorted(
        (point for point in branch["points"] if point["value"] == value), key=lambda p: p["std"]["u"]
    )


def by_symmetry(diagram):
    return {branch["symmetry"]: branch for branch in diagram["branches"]}


def one_species(reaction, guess, diffusion=1, **tables):
    model = bsfem.Model(
        parameters={"m": 1}, surface={"u": {"diffusion": diffusion, "reaction": reaction, "guess": guess}}
    )
    return bsfem.Case(model, **tables)


def assert_counts_change_only_at_special_points(diagram):
    for branch in diagram["branches"]:
        for first, second in pairwise(branch["points"]):
            assert first["unstable"] == second["unstable"] or first["kind"] or second["kind"]

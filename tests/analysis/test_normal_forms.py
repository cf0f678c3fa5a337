import csv
import math

import numpy as np
import pytest
from programs import ROOT
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

import bsfem
from bsfem.analysis import NormalForm, onset
from bsfem.analysis.forms.branches import branches
from bsfem.sphere.harmonics import sphere_rule, to_amplitudes
from bsfem.sphere.symmetry import symmetries


def random_form(l, seed=0):
    weights = np.random.default_rng([l, seed]).standard_normal(l + 2)
    return NormalForm(l, 0.0 if l % 2 else weights[0], weights[1:])


def random_amplitudes(l):
    return to_amplitudes(l) @ np.random.default_rng(l).standard_normal(2 * l + 1)


def harmonics(l, points):
    """The paper's Y_l^m, from SciPy."""
    polar, azimuth = np.arccos(np.clip(points[:, 2], -1, 1)), np.arctan2(points[:, 1], points[:, 0])
    return math.sqrt(2 * math.pi) * sph_harm_y(l, np.arange(-l, l + 1)[:, None], polar, azimuth)


def test_the_papers_printed_forms_monomial_by_monomial():
    lines = (ROOT / "tests/data/printed-normal-forms.csv").read_text().splitlines()
    rows = list(csv.reader(line for line in lines if not line.startswith("#")))
    assert len(rows) == 127
    for l in range(1, 5):
        form = random_form(l)
        abc = [form.coefficients.get(name, 0) for name in "abc"]
        printed = {
            (int(m), tuple(map(int, indices.split()))): math.sqrt(int(root))
            * np.dot(list(map(int, factors)), abc)
            for degree, m, indices, root, *factors in rows
            if int(degree) == l
        }
        ours = {(m, key): value for m in range(l + 1) for key, value in form.monomials(m).items()}
        assert ours == pytest.approx(printed, rel=1e-10)


@pytest.mark.parametrize("l", range(1, 9))
def test_equivariance_under_random_rotations(l):
    points, weights = sphere_rule(2 * l)
    turn = (
        2
        * (harmonics(l, points).conj() * weights)
        @ harmonics(l, Rotation.random(rng=l).apply(points.copy())).T
    )
    form, amplitudes = random_form(l), random_amplitudes(l)

    def from_monomials(a):
        terms = (form.monomials(m).items() for m in range(-l, l + 1))
        return np.array([sum(c * np.prod(a[np.add(key, l)]) for key, c in equation) for equation in terms])

    assert from_monomials(turn @ amplitudes) == pytest.approx(turn @ from_monomials(amplitudes))
    assert form.rhs(amplitudes, 0.3) == pytest.approx(0.3 * amplitudes + from_monomials(amplitudes))


@pytest.mark.parametrize("l", range(1, 13))
def test_the_number_of_independent_cubic_coefficients(l):
    states = np.random.default_rng(0).standard_normal((3, 2 * l + 1))
    terms = [np.ravel([NormalForm(l, 0.0, unit).real_terms(x)[1] for x in states]) for unit in np.eye(l + 1)]
    assert np.linalg.matrix_rank(terms, rtol=1e-10) == l // 3 + 1


def test_the_lemma_on_invariant_sets_of_degree_two():
    a, epsilon = 0.7, -0.4
    form = NormalForm(2, 1.0, np.zeros(3)).with_coefficients(a=a)

    def state(a0, a1, a2):
        return np.array([np.conj(a2), -np.conj(a1), a0, a1, a2], dtype=complex)

    def later(start):
        return solve_ivp(lambda _, y: form.rhs(y, epsilon), (0, 2), start, rtol=1e-11, atol=1e-13).y[2:, -1]

    a0, a1, a2 = later(state(0.1, 0, 0.1 * 1.5**0.5 * np.exp(1j)))
    assert (a1, abs(a2) ** 2) == pytest.approx((0, 1.5 * a0**2), abs=1e-11)
    a0, a1, a2 = later(state(0, 0.1 * 2**0.5 * np.exp(2j), 0.1 * np.exp(1j)))
    assert (a0, abs(a1) ** 2) == pytest.approx((0, 2 * abs(a2) ** 2), abs=1e-11)
    a0, ratio = -0.1, epsilon / a
    a1 = np.sqrt((ratio**2 - 2 * a0 * (4 * a0 - ratio)) / 12) * np.exp(0.3j)
    a2 = 6**0.5 * a * a1**2 / (epsilon + 4 * a * a0)
    assert 4 * a0 * (ratio - a0) + 24 * abs(a2) ** 2 == pytest.approx(ratio**2)
    assert form.rhs(state(a0, a1, a2), epsilon) == pytest.approx(np.zeros(5), abs=1e-14)


def test_the_isotropy_types():
    assert [[symmetry.name for symmetry in symmetries(l)] for l in range(1, 7)] == [
        ["Y_1^0"],
        ["Y_2^0"],
        ["Y_3^0", "Y_3^2", "Y_3^3"],
        ["Y_4^0", "cubic"],
        ["Y_5^0", "Y_5^2", "Y_5^3", "Y_5^4", "Y_5^5"],
        ["Y_6^0", "cubic", "icosahedral"],
    ]


@pytest.mark.parametrize("l", range(1, 7))
def test_branches_are_equilibria_with_the_full_systems_eigenvalues(l):
    form = random_form(l)
    for branch in branches(form):
        s, epsilon = 0.7, branch.epsilon(0.7)
        assert form.rhs(branch.state(s), epsilon) == pytest.approx(np.zeros(2 * l + 1), abs=1e-12)
        basis = to_amplitudes(l)
        columns = [form.rhs(branch.state(s) + 1e-7 * unit, epsilon) / 1e-7 for unit in basis.T]
        full = np.linalg.eigvals(np.linalg.solve(basis, np.transpose(columns))).real
        rotations = np.zeros(2 if branch.type.description == "axisymmetric" else 3)
        assert np.sort(full) == pytest.approx(np.sort([*branch.eigenvalues(s), *rotations]), abs=1e-5)
        for probe in np.linspace(-3, 3, 40):
            assert branch.is_stable(probe) == any(low < probe < high for low, high in branch.stable_ranges)


def test_the_branch_equations_of_degrees_two_and_three():
    form = random_form(3)
    a, b = form.coefficients.values()
    for branch, factor in zip(branches(form), (18 * a - b, 2 * (10 * a - b), 45 * a - 2 * b), strict=True):
        assert branch.epsilon(0.5) == pytest.approx(factor * np.abs(branch.state(0.5)).max() ** 2)
    a, b = random_form(2).coefficients.values()
    assert branches(random_form(2))[0].fold == pytest.approx((-(a**2) / b, -a / b / 2**0.5))


@pytest.mark.parametrize(
    ("name", "l", "vary", "between", "distance", "stable", "rms"),
    [
        ("brusselator-1", 1, "gamma", (4, 6), 0.01, "Y_1^0", 0.09801),
        ("brusselator-2", 2, "gamma", (4, 6), 0.01, "Y_2^0", 0.17188),
        ("brusselator-3", 3, "gamma", (4, 6), 0.01, "Y_3^2", 0.17371),
        ("brusselator-4", 4, "gamma", (4, 6), 0.01, "cubic", None),
        ("polarity-3", 3, "delta1", (0.3, 0.4), -0.001, "Y_3^3", 0.10049),
    ],
)
def test_the_stable_patterns(name, l, vary, between, distance, stable, rms):
    (point,) = onset(name, l, vary, between)
    (branch,) = (branch for branch in point.branches if branch.stable)
    assert branch.symmetry == stable
    (s, *_) = branch.stable_amplitudes(point.epsilon(point.value + distance))
    assert abs(s) == pytest.approx(rms or abs(s), abs=1e-5)
    points, weights = sphere_rule(4 * l)
    u = point.fields(branch, point.value + distance)("u", points)
    assert np.linalg.norm((harmonics(l, points) * weights) @ u) * 2**0.5 == pytest.approx(abs(s), rel=0.02)


def test_coupled_bulk_reactions_agree_with_their_diagonal_form():
    """In P = U + V and V, the Brusselator's bulk reactions are coupled; nothing else changes."""
    tables = bsfem.load("brusselator-2").model.tables
    mixed = bsfem.Model(
        parameters=tables["parameters"],
        expressions={"U": "P - V"},
        bulk={
            "P": {"diffusion": 1, "reaction": "-sigma1*U - sigma2*V", "flux": "K1*(u - U) + K2*(v - V)"},
            "V": tables["bulk"]["V"],
        },
        surface=tables["surface"],
    )
    (point,) = onset(mixed, 2, "gamma", (4, 6))
    found = (point.value, point.C11, *point.normal_form.coefficients.values())
    assert found == pytest.approx((4.7580509, 0.6202461, -0.01324241, 0.2139347), rel=1e-6)


def test_equations_as_text_and_latex():
    form = NormalForm(1, 0.0, np.ones(2)).with_coefficients(a=-2e-7)
    assert form.text()[0] == "dA[0]/dt = eps*A[0] + 4e-07*A[-1]*A[0]*A[1] - 2e-07*A[0]^3"
    assert form.latex()[0].endswith(r"- 2 \times 10^{-7} \, A_{0}^{3}")

"""Properties of 3D-Var's conditioning, over random problems."""

import numpy as np
import pytest
from dense import correlation, root
from gathering import conditioned
from hypothesis import given
from hypothesis import strategies as st

import petda

pytestmark = pytest.mark.filterwarnings("ignore:the fit is poor")
SLACK = 1 + 1e-9


@st.composite
def problems(draw, observations=None):
    n, kind = draw(st.integers(24, 60)), draw(st.sampled_from(["gaussian", "markov", "soar", "laplacian", "diffusion"]))
    length = draw(st.floats(0.3, 1.5 if kind == "gaussian" else 4))
    sizes = {"min_size": observations or 1, "max_size": observations or n - 1}
    index = draw(st.lists(st.integers(0, n - 1), unique=True, **sizes))
    b, r = draw(st.floats(0.1, 3)), draw(st.floats(0.1, 3))
    values = np.random.default_rng(n).standard_normal(len(index))
    problem = petda.Problem("random_walk", np.zeros(n), petda.Observations(step=0, index=index, value=values, sigma=r))
    options = {"b_type": kind, "b_length": length, "b_sigma": b, "pc_type": "cvt"}
    return problem, options, b**2 * correlation(kind, n, length), np.eye(n)[index] / r


@given(problems())
def test_both_pairs_of_bounds_hold(drawn):
    problem, options, B, G = drawn
    summary = conditioned(problem, **options)
    matrices = np.linalg.inv(B) + G.T @ G, np.eye(len(B)) + root(B) @ G.T @ G @ root(B)
    for entry, matrix in zip((summary["hessian"], summary["preconditioned"]), matrices, strict=True):
        kappa = np.linalg.cond(matrix)
        assert entry["lower_bound"] / SLACK <= kappa <= entry["upper_bound"] * SLACK
        assert entry["condition"] == pytest.approx(kappa, rel=1e-4)


@given(problems(observations=2))
def test_the_formula_for_two_observations(drawn):
    problem, options, B, G = drawn
    (variance, covariance), _ = G @ B @ G.T
    entry = conditioned(problem, condition_of="preconditioned", **options)["preconditioned"]
    assert entry["condition"] == pytest.approx(1 + variance + abs(covariance), rel=1e-7)


@given(problems(), st.sampled_from(["none", "cvt"]))
def test_cg_is_at_least_as_fast_as_kappa_predicts(drawn, pc):
    problem, options, B, G = drawn
    options |= {"pc_type": pc}
    entry = conditioned(problem, condition_of="preconditioned", ksp_rtol=1e-4, **options)["preconditioned"]
    loop = petda.assimilate(problem, options | {"snes_max_it": 1, "ksp_rtol": 1e-12}).summary["outer"][0]
    d = problem.observations.value / problem.observations.sigma
    # The cost above its minimum is half the squared error in the A-norm.
    gaps = np.array(loop["inner_costs"]) - d @ np.linalg.solve(np.eye(len(d)) + G @ B @ G.T, d) / 2
    rate, rounding = (entry["condition"] ** 0.5 - 1) / (entry["condition"] ** 0.5 + 1), 1e-9 * loop["inner_costs"][0]
    assert (gaps <= 4 * rate ** (2 * np.arange(len(gaps))) * gaps[0] + rounding).all()
    assert gaps[min(entry["predicted_iterations"], len(gaps) - 1)] <= 1e-8 * gaps[0] + rounding
    assert 2 * rate ** entry["predicted_iterations"] <= 1e-4

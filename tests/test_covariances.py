"""The conformance suite for covariances."""

import numpy as np
import pytest
from dense import correlation
from gathering import assert_close
from hypothesis import given
from hypothesis import strategies as st

from petda.covariances import COVARIANCES, covariance_from
from petda.options import Settings


def build(kind, n, length):
    return covariance_from(Settings({"b_type": kind, "b_sigma": "0.5", "b_length": str(length)}.get), "b_", n)


def matrix(method, n, *arguments):
    out = np.empty((1, n, n))
    method(np.eye(n)[None], out, *arguments)
    return out[0].T


@pytest.mark.parametrize("kind", COVARIANCES)
@given(n=st.integers(1, 300), length=st.floats(0.1, 8))
def test_a_covariance_its_root_and_its_inverse(kind, n, length):
    if kind == "gaussian":
        length = min(length, 1.5, n / 20)
    C, expected = build(kind, n, length), 0.25 * correlation(kind, n, length)
    assert_close(matrix(C.apply, n), expected, 1e-10)
    assert_close(np.diag(matrix(C.apply, n)), np.full(n, 0.25))
    assert_close(matrix(C.root, n) @ matrix(C.root, n, True), expected, 1e-10)
    assert_close(matrix(C.solve, n) @ expected, np.eye(n), 1e-13 * np.linalg.cond(expected) + 1e-11)
    assert_close(matrix(C.scaled(3).apply, n), 9 * expected, 1e-10)


@pytest.mark.parametrize("length", [0.75, 30])
@pytest.mark.parametrize("rows", [1, 3, 4, 11])
def test_any_block_of_long_rows(length, rows):
    n = 5000
    C = build("laplacian", n, length)
    v = np.random.default_rng(0).standard_normal((2, rows, n))
    product, total = np.empty_like(v), np.empty_like(v)
    C.apply(v, product)
    C.solve(product, total)
    assert_close(total, v, 1e-8)


def test_a_million_variables_need_no_matrix():
    C = build("soar", 10**6, 3)
    draw = C.sample(np.random.default_rng(0))
    assert np.mean(draw * np.roll(draw, 3)) == pytest.approx(0.25 * 2 / np.e, rel=0.02)


@pytest.mark.parametrize("length", [0.25, 0.75, 2, 10])
def test_the_laplacians_inverse_is_a_five_point_stencil(length):
    assert len(build("laplacian", 1000, length).inverse_taps) == 3


def test_a_smooth_gaussian_is_singular_but_has_a_root():
    C = build("gaussian", 200, 5)
    assert not C.is_invertible
    assert_close(matrix(C.root, 200) @ matrix(C.root, 200), 0.25 * correlation("gaussian", 200, 5))

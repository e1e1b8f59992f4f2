import json

import numpy as np
import pytest
import xarray
from dense import Case, cg_costs
from gathering import WORLD, assert_close
from petsc4py import PETSc

import petda


@pytest.mark.parametrize(
    "case",
    [Case(), Case(N=0), Case(N=1), Case("lorenz63", n=3, N=30), Case("advection"), Case("random_walk", n=2)],
    ids=lambda case: f"{case.model}-{case.N}",
)
@pytest.mark.parametrize("options", [{}, {"pc_type": "none"}, {"first_guess": "forecast"}], ids=str)
def test_the_analysis_is_the_dense_minimiser(case, options):
    expected, cost = case.analysis()
    result = petda.assimilate(case.problem, case.options(**options))
    assert result.converged
    assert_close(result.analysis, expected, 1e-7)
    assert result.cost == pytest.approx(cost, rel=1e-11)
    assert sum(result.summary["cost_terms"].values()) == pytest.approx(cost, rel=1e-11)


@pytest.mark.parametrize("model", ["none", "exact", "identity", "zero"])
def test_inner_costs_are_those_of_textbook_cg(model):
    case = Case()
    size, L = len(case.D), case.L(case.forecast(case.background))
    L = {"identity": np.eye(size) - np.eye(size, k=-case.n), "zero": np.eye(size)}.get(model, L)
    P = np.linalg.solve(L, np.linalg.solve(L, case.D).T) if model != "none" else None
    options = {"pc_type": "none"} if model == "none" else {"pc_type": "cvt", "pc_cvt_model": model}
    summary = case.first_inner(ksp_max_it=6, **options)
    assert_close(summary["outer"][0]["inner_costs"], cg_costs(*case.inner(), 6, P), 1e-10)
    assert not summary["converged"]
    sweeps = 6 * (model == "exact")
    assert case.N * (6 + sweeps) == summary["model_steps"]["tangent"]


@pytest.mark.parametrize("ksp", ["gmres", "minres", "cr", "pipecg", "fcg"])
def test_other_krylov_methods_report_the_same_minimum(ksp):
    A, g, J = Case().inner()
    costs = Case().first_inner(ksp_type=ksp, pc_type="cvt", ksp_rtol=1e-10)["outer"][0]["inner_costs"]
    assert_close([costs[0], costs[-1]], [J, J - g @ np.linalg.solve(A, g) / 2], 1e-9)


def test_the_outer_loop_goes_on_after_a_truncated_inner_loop():
    case = Case()
    result = petda.assimilate(case.problem, case.options(ksp_max_it=8, pc_type="cvt"))
    assert {loop["iterations"] for loop in result.summary["outer"][:5]} == {8}
    assert result.converged
    assert result.cost == pytest.approx(case.analysis()[1], rel=1e-9)


def test_a_stalled_solve_is_not_called_converged():
    case = Case()
    with pytest.warns(RuntimeWarning) if WORLD.rank == 0 else np.errstate():
        result = petda.assimilate(case.problem, case.options(ksp_max_it=1, pc_type="none", first_guess="forecast"))
    assert not result.converged
    assert "did not converge" in result.summary["warnings"][0]


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_units_do_not_matter(unit):
    case = Case("advection")
    observations = petda.Observations(step=case.steps, index=case.index, value=unit * case.y, sigma=unit * case.sigma)
    problem = petda.Problem("advection", unit * case.background, observations)
    result = petda.assimilate(problem, case.options(b_sigma=0.3 * unit, q_sigma=0.1 * unit))
    assert result.converged
    assert_close(result.analysis / unit, case.analysis()[0], 1e-8)


@pytest.mark.filterwarnings("ignore:no observation")
def test_without_observations_the_analysis_is_the_forecast(folder):
    case = Case(p=0)
    result = petda.assimilate(case.problem, case.options(output=folder / "a.nc", plot=folder / "a.png"))
    assert result.converged
    assert_close(result.analysis, case.forecast(case.background))
    assert "no observation" in result.summary["warnings"][0]


def test_the_small_reference_problem(data, monkeypatch):
    monkeypatch.chdir(data / "small")
    expected = json.loads((data / "small/expected.json").read_text())
    result = petda.assimilate(options={"options_file": "problem.opts"})
    assert np.abs(result.analysis - np.loadtxt("analysis.csv", delimiter=",", skiprows=1)[:, 1:]).max() < 1e-6
    assert result.cost == pytest.approx(expected["cost"], abs=1e-9)
    first = expected["first_inner_problem"]
    for name, costs in first["inner_costs"].items():
        formulation, pc = name.split(", ")
        options = {"formulation": formulation, "pc_type": pc, "first_guess": "forecast", "snes_max_it": 1}
        found = petda.assimilate(options={"options_file": "problem.opts", **options}).summary["outer"][0]
        np.testing.assert_allclose(found["inner_costs"][: len(costs)], costs, rtol=0, atol=1e-8)
        assert found["inner_costs"][-1] == pytest.approx(first["minimum"], abs=1e-6)


@pytest.mark.parametrize("name", ["analysis.csv", "analysis.nc"])
def test_an_analysis_file_is_exact_and_serves_as_a_first_guess(name, folder):
    case, clock = Case(), {"window_start": "2020-02-28T12:00", "window_dt": "12h"}
    first = petda.assimilate(case.problem, case.options(output=folder / name, **clock))
    again = petda.assimilate(case.problem, case.options(first_guess=folder / name, snes_max_it=0))
    assert np.array_equal(again.analysis, first.analysis)
    if name.endswith(".csv"):
        assert (folder / name).read_text().splitlines()[4].startswith("3,2020-03-01T00:00:00,")
        return
    with xarray.open_dataset(folder / name) as stored:
        xarray.testing.assert_identical(stored, first.to_xarray())
        assert stored.time[3] == np.datetime64("2020-03-01")
        assert "-b_type soar" in stored.attrs["options"]
        assert_close(stored.obs_analysis, case.H @ first.analysis.ravel())
        assert_close(stored.obs_background, case.H @ case.forecast(case.background).ravel())


def test_a_twin_saves_inputs_that_give_the_same_analysis(folder):
    options = {"model": "lorenz96", "b_sigma": 0.2, "q_sigma": 0.05}
    twin = petda.assimilate(options=options | {"twin": True, "twin_obs_every": 4, "twin_output": folder / "new"})
    files = {name: folder / "new" / f"{name}.csv" for name in ("background", "observations")}
    assert_close(petda.assimilate(options=options | files).analysis, twin.analysis)
    truth = np.loadtxt(folder / "new/truth.csv", delimiter=",", skiprows=1)[:, 1:]
    assert_close(Case(n=40, N=50).forecast(truth[0]), truth, 1e-9)
    assert twin.summary["rmse"]["analysis"] == pytest.approx(np.sqrt(np.mean((twin.analysis - truth) ** 2)))
    step, index, value, _ = np.loadtxt(files["observations"], delimiter=",", skiprows=1).T
    assert set(step) == set(range(50, 0, -4))
    assert np.std(value - truth[step.astype(int), index.astype(int)]) == pytest.approx(0.15, rel=0.1)


def test_without_gather_each_rank_keeps_its_own_steps():
    case = Case()
    part = petda.assimilate(case.problem, case.options(), gather=False)
    assert WORLD.allreduce(len(part.analysis)) == case.N + 1
    assert_close(part.to_xarray().analysis, case.analysis()[0][part.steps], 1e-7)


def test_two_calls_share_no_settings():
    case, before = Case(), PETSc.Options().getAll()
    assert case.first_inner(ksp_max_it=2, pc_type="none")["outer"][0]["iterations"] == 2
    with pytest.raises(petda.InputError):
        case.first_inner(ksp_max_it=2, b_sigma=-1)
    assert PETSc.Options().getAll() == before
    assert case.first_inner(pc_type="none")["outer"][0]["iterations"] > 20


class PriorPreconditioner:
    """A user's own class: P = D, found through the Hessian's context."""

    def setUp(self, pc):
        self.D = pc.getOperators()[0].getPythonContext().parts.D

    def apply(self, pc, r, z):
        self.D.mult(r, z)


class Uphill:
    def apply(self, pc, r, z):
        z.axpby(-1e-4, 0.0, r)


@pytest.mark.filterwarnings("ignore:the solve did not converge", "ignore:the fit is poor")
def test_a_step_uphill_is_not_called_converged():
    case, uphill = Case(), {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.Uphill"}
    assert not petda.assimilate(case.problem, case.options(first_guess="forecast", **uphill)).converged


def test_a_users_own_preconditioner_plugs_in():
    case = Case()
    summary = case.first_inner(pc_type="python", pc_python_type=f"{__name__}.PriorPreconditioner", ksp_max_it=5)
    assert_close(summary["outer"][0]["inner_costs"], cg_costs(*case.inner(), 5, case.D), 1e-10)

"""The observations that the cost uses, and the rules that select them."""

from collections import Counter
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse

from petda.errors import InputError
from petda.grids import Grid, Plane
from petda.observations.clock import Clock
from petda.observations.records import Records


@dataclass(frozen=True)
class Network:
    """Checked observations in the order of their steps."""

    step: np.ndarray
    place: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    type: np.ndarray

    def __len__(self) -> int:
        return len(self.step)

    def subset(self, which: slice | np.ndarray) -> "Network":
        return Network(*(getattr(self, field.name)[which] for field in fields(self)))

    def between(self, first: int, stop: int) -> "Network":
        """Those at first <= step < stop, with their steps counted from `first`."""
        part = self.subset(slice(*np.searchsorted(self.step, [first, stop])))
        return replace(part, step=part.step - first)

    def matrix(self, steps: int, grid: Grid) -> scipy.sparse.csr_array:
        """H for that many states laid end to end."""
        n = grid.size
        columns, weights = grid.interpolation(self.place)
        columns += n * self.step[:, None]
        used = weights > 0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        return scipy.sparse.csr_array((weights[used], columns[used], starts), shape=(len(self), steps * n))


def select(
    sources: list[Records], grid: Grid, last_step: int | None, clock: Clock | None, r_sigma: float | None
) -> tuple[Network, dict[str, int]]:
    """The usable observations, and how many were left out for each reason."""
    skipped: Counter[str] = Counter()
    parts = [_select(records, grid, last_step, clock, r_sigma, skipped) for records in sources if len(records.value)]
    parts = parts or [
        Network(none := np.empty(0, np.intp), grid.places(none), np.empty(0), np.empty(0), np.empty(0, str))
    ]
    columns = [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Network)]
    order = np.argsort(columns[0], kind="stable")
    return Network(*(column[order] for column in columns)), dict(+skipped)


def _select(
    records: Records,
    grid: Grid,
    last_step: int | None,
    clock: Clock | None,
    r_sigma: float | None,
    skipped: Counter[str],
) -> Network:
    step, (place, index), value, n = _steps(records, clock), _places(records, grid), records.value, grid.size
    on_plane, by_axis = isinstance(grid, Plane), place.reshape(len(value), -1)
    keep = np.ones(len(value), bool)
    for reason, out in (
        ("missing value", np.isnan(value) | np.isnan(step) | np.isnan(by_axis).any(axis=1)),
        ("failed quality flag", False if records.rejected is None else records.rejected),
        ("outside the window", (step < 0) | (step > (np.inf if last_step is None else last_step))),
        ("outside the grid", on_plane and np.isinf(by_axis).any(axis=1)),
        ("on land", isinstance(grid, Plane) and grid.on_land(place)),
    ):
        skipped[reason] += int(np.count_nonzero(keep & out))
        keep &= np.logical_not(out)
    records.refuse(keep & np.isinf(value), value, "the value is {}. Mark a missing value as NaN or leave it empty.")
    records.refuse(keep & (step > 2**40), step, "step {} is too far off. Check -window_dt, or set -window_steps.")
    records.refuse(keep & (step != np.floor(step)), step, "step {} is not whole. Use a time column for times.")
    outside = (index < 0) | (index >= n)
    records.refuse(keep & outside, index, f"index {{}} is outside [0, {n}). Indices count from 0.")
    sigma = _sigmas(records, keep, r_sigma)
    types = np.full(len(value), "") if records.type is None else records.type
    return Network(step[keep].astype(np.intp), place[keep], value[keep], sigma[keep], types[keep])


def _steps(records: Records, clock: Clock | None) -> np.ndarray:
    if records.time is not None and clock is not None:
        return clock.steps_of(records.time, records.source)
    if records.step is not None:
        return records.step
    if records.time is None:
        raise InputError(f"{records.source} gives neither a step nor a time. Add one of them.")
    raise InputError(f"{records.source} gives times, not steps. Set -window_start and -window_dt to place them.")


def _places(records: Records, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The records' places, and the indices among them that still need a check."""
    index = records.index
    if isinstance(grid, Plane):
        if records.lat is not None and records.lon is not None:
            return grid.locate(records.lat, records.lon), np.zeros(len(records.value))
        if index is None or records.around is not None:
            raise InputError(f"{records.source} does not say where on the grid it observes. Add lat and lon.")
        records.refuse(np.floor(index) < index, index, "index {} is not whole. Between grid points, give lat and lon.")
        places = grid.places(np.nan_to_num(index).clip(0, grid.size - 1).astype(np.intp))
        return np.where(np.isnan(index)[:, None], np.nan, places), index
    if index is None:
        if grid.size > 1:
            advice = "Add an index" if records.lat is None else "For lat and lon, give a -grid or a gridded background"
            raise InputError(f"{records.source} does not say which of the {grid.size} variables is observed. {advice}.")
        index = np.zeros(len(records.value))
    elif records.around is not None:
        index = np.where(np.isnan(index), records.around * grid.size % grid.size, index)
    return index, index


def _sigmas(records: Records, keep: np.ndarray, r_sigma: float | None) -> np.ndarray:
    sigma = np.full(len(keep), np.nan)
    for name, stated, power in ("variance", records.variance, 2), ("sigma", records.sigma, 1):
        if stated is not None:
            records.refuse(keep & (stated <= 0), stated, f"the {name} {{}} is not positive.")
            extreme = (stated < 1e-100**power) | (stated > 1e100**power)
            records.refuse(keep & extreme, stated, f"the {name} {{}} is out of range. Change the units.")
            sigma = np.where(np.isnan(stated), sigma, np.abs(stated) ** (1 / power))
    if r_sigma is None:
        unstated = keep & np.isnan(sigma)
        records.refuse(unstated, records.value, "the value {} has no sigma or variance. Add one, or set -r_sigma.")
        return sigma
    return np.where(np.isnan(sigma), r_sigma, sigma)

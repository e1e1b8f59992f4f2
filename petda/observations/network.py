"""The observations that the cost uses, and the rules that select them."""

from collections import Counter
from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse

from petda.errors import InputError
from petda.observations.clock import Clock
from petda.observations.records import Records


@dataclass(frozen=True)
class Network:
    """Checked observations in the order of their steps."""

    step: np.ndarray
    index: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    type: np.ndarray

    def __len__(self) -> int:
        return len(self.step)

    def between(self, first: int, stop: int) -> "Network":
        """Those at first <= step < stop, with their steps counted from `first`."""
        part = slice(*np.searchsorted(self.step, [first, stop]))
        return Network(self.step[part] - first, self.index[part], self.value[part], self.sigma[part], self.type[part])

    def matrix(self, steps: int, n: int) -> scipy.sparse.csr_array:
        """H for that many states laid end to end: linear interpolation on the periodic line."""
        left = np.floor(self.index).astype(np.intp)
        fraction = self.index - left
        columns = np.column_stack([left, (left + 1) % n]) + n * self.step[:, None]
        weights = np.column_stack([1 - fraction, fraction])
        used = weights > 0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        return scipy.sparse.csr_array((weights[used], columns[used], starts), shape=(len(self), steps * n))


def select(
    sources: list[Records], n: int, last_step: int | None, clock: Clock | None, r_sigma: float | None
) -> tuple[Network, dict[str, int]]:
    """The usable observations, and how many were left out for each reason."""
    skipped: Counter[str] = Counter()
    parts = [_select(records, n, last_step, clock, r_sigma, skipped) for records in sources if len(records.value)]
    parts = parts or [Network(np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0), np.empty(0, str))]
    columns = [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Network)]
    order = np.argsort(columns[0], kind="stable")
    return Network(*(column[order] for column in columns)), dict(+skipped)


def _select(
    records: Records, n: int, last_step: int | None, clock: Clock | None, r_sigma: float | None, skipped: Counter[str]
) -> Network:
    step, index, value = _steps(records, clock), _indices(records, n), records.value
    keep = np.ones(len(value), bool)
    for reason, out in (
        ("missing value", np.isnan(value) | np.isnan(step) | np.isnan(index)),
        ("failed quality flag", False if records.rejected is None else records.rejected),
        ("outside the window", (step < 0) | (step > (np.inf if last_step is None else last_step))),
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
    return Network(step[keep].astype(np.intp), index[keep], value[keep], sigma[keep], types[keep])


def _steps(records: Records, clock: Clock | None) -> np.ndarray:
    if records.time is not None and clock is not None:
        return clock.steps_of(records.time, records.source)
    if records.step is not None:
        return records.step
    if records.time is None:
        raise InputError(f"{records.source} gives neither a step nor a time. Add one of them.")
    raise InputError(f"{records.source} gives times, not steps. Set -window_start and -window_dt to place them.")


def _indices(records: Records, n: int) -> np.ndarray:
    if records.index is None:
        if n > 1:
            raise InputError(f"{records.source} does not say which of the {n} variables is observed. Add an index.")
        return np.zeros(len(records.value))
    if records.around is None:
        return records.index
    return np.where(np.isnan(records.index), records.around * n % n, records.index)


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

"""What `petda.assimilate` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from petda.errors import import_extra
from petda.io.analysis import ANALYSIS_ATTRIBUTES, Description


@dataclass(frozen=True, eq=False)
class Result:
    """`analysis` has a row for each of `steps`. `summary` is what `-summary` writes."""

    analysis: np.ndarray = field(repr=False)
    steps: range
    cost: float
    converged: bool
    summary: dict[str, Any] = field(repr=False)
    _about: Description = field(repr=False)

    def to_xarray(self) -> Any:
        """The `xarray.Dataset` that a NetCDF `-output` opens as, for the steps held here."""
        xarray = import_extra("xarray", "netcdf", "to_xarray")
        about = self._about
        data = xarray.Dataset(about.variables, about.coordinates(), about.global_attributes())
        data = data.isel(time=slice(self.steps.start, self.steps.stop))
        data["analysis"] = about.dimensions, about.fields(self.analysis), ANALYSIS_ATTRIBUTES
        return xarray.decode_cf(data, decode_timedelta=False)

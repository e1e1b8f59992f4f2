"""Choices of unknowns for one cost. A new one is one file and one entry in `FORMULATIONS`."""

from petda.formulations.base import Formulation
from petda.formulations.forcing import Forcing, Strong
from petda.formulations.state import State
from petda.options import Option, one_of

_ALL: tuple[type[Formulation], ...] = (State, Forcing, Strong)
FORMULATIONS = {formulation.name: formulation for formulation in _ALL}

FORMULATION = Option("formulation", one_of(FORMULATIONS), "state", f"the unknowns: {', '.join(FORMULATIONS)}")

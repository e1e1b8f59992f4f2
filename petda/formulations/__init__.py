"""Choices of unknowns for one cost. A new one is one file and one entry in `FORMULATIONS`."""

from petda.formulations.base import Formulation
from petda.formulations.state import State
from petda.options import Option, one_of

_ALL: tuple[type[Formulation], ...] = (State,)
FORMULATIONS = {formulation.name: formulation for formulation in _ALL}

FORMULATION = Option("formulation", one_of(FORMULATIONS), "state", f"the unknowns: {', '.join(FORMULATIONS)}")

"""Observations: as given, placed in the window, and as an operator on the state."""

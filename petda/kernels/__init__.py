"""Compiled inner loops. Nothing here knows about PETSc, MPI or options."""

"""MPI and PETSc plumbing: start-up, the options database, and the window's split over the ranks."""

"""L, L⁻¹, D, H and their relatives, as operators on blocks and as PETSc shell matrices."""

"""Everything that touches PETSc or MPI."""

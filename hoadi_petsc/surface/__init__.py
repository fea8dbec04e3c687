"""A price surface and what is read off it. Needs neither MPI nor PETSc."""

"""All ranks load or compile a kernel at the same moment. Print how many found it in the cache."""

import numpy as np
from mpi4py import MPI

from hoadi_petsc.kernels import compile  # noqa: F401 (so that only the kernel is left to do)

MPI.COMM_WORLD.Barrier()
from hoadi_petsc.kernels.lagrange import _fill_weights, compiled_weights  # noqa: E402

indices, weights = compiled_weights(np.arange(4.0), np.array([1.25]), 2)
assert (indices.tolist(), weights[0].tolist()) == ([[1, 2]], [[0.75, 0.25]])
hits = MPI.COMM_WORLD.allreduce(len(_fill_weights.stats.cache_hits))
if MPI.COMM_WORLD.rank == 0:
    print(hits)

"""The memory of no rank grows over 200 solves."""

import gc

import psutil
from support import price

from hoadi_petsc.parallel.runtime import MPI


def solve(count):
    for k in range(count):
        accuracy = {"tol": 1e-2} if k % 20 == 0 else {"grid": (120, 60), "steps": 1}
        price(strike=90 + 0.1 * k, **accuracy, solver="mumps" if k % 100 == 1 else "line")
    gc.collect()
    return psutil.Process().memory_info().rss


before = solve(60)
growth = MPI.COMM_WORLD.allreduce(solve(200) - before, max)
assert growth < 3e6, growth  # one leaked field of these solves would be 12 MB in all

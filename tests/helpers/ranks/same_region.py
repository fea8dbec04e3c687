"""Regions and later times are the same on all ranks as on one, also through checkpoints and files."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import on_one_rank, parts, problem

import hoadi_petsc as hp

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
REGION = {"region_spots": (90, 120), "region_variances": (0.05, 0.3), "surface_times": [0.1, 0.3]}
CASES = [
    ({"payoff": "call"}, {"tol": 1e-5}),
    ({"payoff": "call"}, {"tol": 1e-9, "max_nodes": 3000, "layout": (1, world.size)}),
    ({"exercise": "american"}, {"tol": 1e-2}),
    ({"lower_barrier": 80, "knock": "in"}, {"tol": 1e-2, "layout": (world.size, 1)}),
]
spots, variances, times = np.linspace(90, 120, 7), np.array([[0.05], [0.3]]), np.array([0, 0.1, 0.3])[:, None, None]

for index, (contract, settings) in enumerate(CASES):
    case, path = parts(problem(**contract)), folder / f"{index}.h5"
    alone = on_one_rank(problem(**contract, **REGION, **settings | {"layout": None}))
    spread = hp.price(*case, **REGION, **settings)
    assert world.allreduce(spread.surface.later[0].price.size) == alone.surface.price.size
    spread.save(path)
    with pytest.raises(hp.Stopped):
        hp.price(*case, checkpoint=path.with_suffix(".run"), wall_limit=0, **REGION, **settings)
    resumed = hp.resume(path.with_suffix(".run"))
    for result in (spread, resumed):
        assert (result.converged, result.grid, result.notes) == (alone.converged, alone.grid, alone.notes)
    for surface in (spread.surface, resumed.surface, hp.load(path)):
        assert surface.region_error == pytest.approx(alone.region_error, rel=1e-4)
        for name in ("price", "error"):
            found, expected = (each.at(spots, variances, name, time=times) for each in (surface, alone))
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)

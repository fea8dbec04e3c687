"""What must not grow with the ranks. benchmarks/growth.py counts it on up to 16."""

import pickle

import numpy as np
import pytest
from support import PAPER_CASE, problem

import hoadi_petsc as hp
from hoadi_petsc.books.packed import Packed
from hoadi_petsc.parallel import capacity, layout
from hoadi_petsc.parallel.row_product import _place_in_tree
from hoadi_petsc.parallel.runtime import MPI
from hoadi_petsc.solver.teams import Resources


@pytest.mark.parametrize("ranks", [1, 2, 4, 5, 11, 100])
def test_the_tree_joins_all_ranks_with_three_edges_each_at_most(ranks):
    parents, _, branches = zip(*(_place_in_tree(rank, ranks) for rank in range(ranks)))

    def depth(rank):
        return 0 if parents[rank] is None else 1 + depth(parents[rank])

    assert parents.count(None) == 1 and max(map(depth, range(ranks))) == layout.tree_depth(ranks)
    for rank in range(ranks):
        assert parents.count(rank) == len(branches[rank]) <= 3 - (parents[rank] is not None)


def test_with_jumps_fewer_ranks_share_a_row():
    jumps = problem(jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15)
    plain, jumping = (Resources(MPI.COMM_SELF, case, 1024).layout((8193, 4097), 1024) for case in (problem(), jumps))
    assert jumping[0] <= plain[0] / 4


@pytest.mark.parametrize(
    "changes, remedy",
    [
        ({"solver": "mumps"}, "solver 'line'"),
        ({"exercise": "bermudan", "exercise_times": np.arange(1, 501) / 1000}, ""),
    ],
)
def test_the_memory_guard_counts_what_more_ranks_do_not_divide(changes, remedy):
    grid = (4001 * 8001, 8001, 1024)
    assert capacity.memory_objection(problem(), *grid, 3e8) is None
    assert remedy in capacity.memory_objection(problem(**changes), *grid, 3e8)


def test_a_packed_book_is_the_same_book_in_a_small_part_of_the_memory():
    terms = PAPER_CASE | {"strike": None, "tol": 1e-2}
    book = hp.price_book({"strike": np.linspace(80, 120, 1200)}, **terms)
    packed = pickle.loads(pickle.dumps(book))
    vars(packed._book)["rows"], packed._results = Packed(book._book.rows), Packed(book._results)
    assert repr(packed) == repr(book) and packed.to_pandas().equals(book.to_pandas())
    assert np.array_equal(packed["strike"], book["strike"]) and packed._results[-1] == book._results[-1]
    assert len(pickle.dumps(packed)) < 200 * len(book)

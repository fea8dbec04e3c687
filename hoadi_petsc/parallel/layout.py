"""How a grid is shared among ranks, and whether it fits. Every rank reaches the same verdict."""

import math
from functools import lru_cache

from hoadi_petsc.errors import InputError

# Extrapolation across a boundary reads six nodes, which must be one rank's.
MIN_SHARE = 6
# Below this many nodes a rank spends its time waiting, so refinement leaves it idle instead.
_WORTHWHILE_SHARE = 4000
# A share of a value that is well below its rounding.
NEGLIGIBLE = 1e-18
# About how many numbers of a row the jump integral passes from rank to rank.
JUMP_POINTS = 60

Pair = tuple[int, int]


def shares(nodes: int, parts: int) -> list[int]:
    return [nodes // parts + (part < nodes % parts) for part in range(parts)]


def _fits(nodes: Pair, layout: Pair) -> bool:
    return all(count >= MIN_SHARE * parts for count, parts in zip(nodes, layout))


def neighbour_rounds(fading: float, pieces: int) -> int:
    """The rounds of messages that join a line exactly, if a spike shrinks by `fading` across a rank.

    It is 0 where an all-to-all among the line's ranks is cheaper.
    """
    if not fading < 1:
        return 0
    rounds = math.ceil(math.log(NEGLIGIBLE) / math.log(max(fading, NEGLIGIBLE)))
    return rounds if 2 * rounds <= pieces else 0


def work_per_node(layout: Pair, reach: tuple[float, float] = (1.0, 1.0)) -> float:
    """Against one rank's. A split line costs a correction pass, over the share of a piece that its spikes reach."""
    return 1 + 0.1 * reach[0] * (layout[0] > 1) + 0.05 * reach[1] * (layout[1] > 1)


def tree_depth(pieces: int) -> int:
    """Of the tree in which the ranks of a row add up the jump integral."""
    return math.ceil(math.log2((pieces + 2) / 3)) if pieces > 1 else 0


def step_cost(nodes: Pair, layout: Pair, has_jumps: bool = False) -> float:
    """A step's time on one rank, in units of one node's work."""
    (nx, nv), (px, pv) = nodes, layout
    columns, rows = -(-nx // px), -(-nv // pv)
    bandwidth = 10 * (rows * (px > 1) + columns * (pv > 1))  # a cut line sends 48 bytes each way
    # Each cut direction takes its calls, and where spikes fade slowly a message for each rank.
    latency = 3000 * ((px > 1) + (pv > 1)) + 200 * (px + pv - 2)
    # In both stages, the jump integral's parts go up a tree along x and come down again.
    jumps = has_jumps * 4 * tree_depth(px) * (3000 + JUMP_POINTS * rows)
    return 1000 + columns * rows * work_per_node(layout) + bandwidth + latency + jumps


def solve_cost(nodes: Pair, layout: Pair, steps: int, has_jumps: bool = False) -> float:
    """In the same units. Setting up costs some 20 steps, and a fixed time that is longer where PETSc must talk."""
    return (steps + 20) * step_cost(nodes, layout, has_jumps) + (200_000 if layout == (1, 1) else 500_000)


def all_layouts(ranks: int) -> list[Pair]:
    return [(px, ranks // px) for px in range(1, ranks + 1) if ranks % px == 0]


@lru_cache(maxsize=1024)
def fastest_layout(nodes: Pair, ranks: int, has_jumps: bool = False) -> Pair | None:
    fitting = (layout for layout in all_layouts(ranks) if _fits(nodes, layout))
    return min(fitting, key=lambda layout: step_cost(nodes, layout, has_jumps), default=None)


def check_rank_count(layout: Pair | None, ranks: int) -> None:
    if layout and layout[0] * layout[1] != ranks:
        raise InputError(
            f"layout {layout[0]}x{layout[1]} is for {layout[0] * layout[1]} ranks, but the solve has {ranks}. "
            "Change one of them, or leave the layout out."
        )


def full_layout(nodes: Pair, ranks: int, wanted: Pair | None, has_jumps: bool = False) -> Pair:
    """A layout that uses every rank."""
    layout = wanted or fastest_layout(nodes, ranks, has_jumps)
    if layout is None or not _fits(nodes, layout):
        most = "x".join(str(count // MIN_SHARE) for count in nodes)
        asked = f"layout {wanted[0]}x{wanted[1]} has" if wanted else f"{ranks} is"
        raise InputError(
            f"{asked} too many ranks for the grid {nodes[0] - 1}x{nodes[1] - 1}: each rank needs {MIN_SHARE} "
            f"nodes each way, so the layout can be {most} at most. Use fewer ranks or a finer grid."
        )
    return layout


def useful_layout(nodes: Pair, ranks: int, wanted: Pair | None, has_jumps: bool = False) -> Pair:
    """A layout for one level of a refinement. A coarse level may leave ranks idle."""
    if wanted:
        return min(wanted[0], nodes[0] // MIN_SHARE), min(wanted[1], nodes[1] // MIN_SHARE)
    most = min(ranks, nodes[0] * nodes[1] // _WORTHWHILE_SHARE)
    layouts = (fastest_layout(nodes, count, has_jumps) for count in range(most, 1, -1))
    return next(filter(None, layouts), (1, 1))

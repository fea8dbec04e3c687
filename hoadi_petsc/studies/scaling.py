"""Efficiency from scaling records, and a forecast beyond the ranks measured. Needs no MPI."""

import json
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.layout import (
    JUMP_POINTS,
    NEGLIGIBLE,
    Pair,
    all_layouts,
    fastest_layout,
    neighbour_rounds,
    shares,
    step_cost,
    tree_depth,
    work_per_node,
)
from hoadi_petsc.text.tables import read_text

_MAX_BYTES = 64 * 2**20
_TIMES = ("setup", "compilation", "step", "stencil", "line_solves", "communication")


def read_records(path: str) -> list[dict[str, Any]]:
    return records_in(read_text(path, "scaling records", _MAX_BYTES).content, f"'{path}'")


def records_in(text: str, source: str) -> list[dict[str, Any]]:
    """Lines that do not start a JSON object are passed over, so a job's whole log can be read."""
    records = []
    for number, line in enumerate(text.splitlines(), start=1):
        if line.lstrip().startswith("{"):
            try:
                records.append(_checked(json.loads(line)))
            except (ValueError, LookupError, TypeError, RecursionError):
                raise InputError(
                    f"{source}, line {number}, is not a whole scaling record. Remove it, or measure again."
                ) from None
    if not records:
        raise InputError(f"{source} holds no scaling record. Make one with: hoadi scale --measure")
    return records


def _checked(record: dict[str, Any]) -> dict[str, Any]:
    (px, pv), (nx, nv), grid = record["layout"], record["base_grid"], record["grid"]
    counts = [record["ranks"], record["cores"], px, pv, nx, nv, grid["nx"], grid["nv"], record.get("host_cores", 1)]
    traffic = [record[name] or 0 for name in ("messages_per_step", "bytes_per_step")]
    traffic += [record["call_seconds"][name] for name in ("step", "message") if "call_seconds" in record]
    sizes = [*(record["seconds"][name] for name in _TIMES), *traffic, record["memory_bytes"]["all_ranks"]]
    if not (
        all(isinstance(count, int) and 0 < count < 1e12 for count in counts)
        and all(isinstance(size, numbers.Real) and abs(size) < 1e30 for size in sizes)  # type: ignore[operator]
        and all(isinstance(record[name], str) for name in ("mode", "solver", "split"))
        and record["seconds"]["step"] > 0
    ):
        raise ValueError
    return record


Record = Mapping[str, Any]
FORECAST_RANKS = (1, 2, 4, 16, 64, 256, 1024)
LATENCY, BANDWIDTH = 2e-6, 1e9  # of a usual network, for one rank
# The calls that join the pieces of cut lines, against those of a step on one rank: for a direction, and for each round.
_CALLS_OF_A_CUT, _CALLS_OF_A_ROUND = 0.3, 0.1
# Each exchange waits for the slowest rank, which costs about this share of the work.
_WAITING = 0.08
# Ranks that all fit one host talk through its memory, which is about so much faster than a network.
_WITHIN_A_HOST = 4


def weak_grid(share: Pair, layout: Pair) -> Pair:
    """The grid that gives each rank of the layout the nodes of the grid `share`."""
    return (share[0] + 1) * layout[0] - 1, (share[1] + 1) * layout[1] - 1


def fastest_weak_layout(share: Pair, ranks: int, has_jumps: bool = False) -> Pair:
    return min(all_layouts(ranks), key=lambda layout: step_cost(_nodes(weak_grid(share, layout)), layout, has_jumps))


def _nodes(grid: Pair) -> Pair:
    return grid[0] + 1, grid[1] + 1


def nodes_of(record: Record) -> int:
    return (record["grid"]["nx"] + 1) * (record["grid"]["nv"] + 1)


def series_of(records: Sequence[Record]) -> dict[str, list[dict[str, Any]]]:
    """Records that differ only in their ranks, each with its efficiency against the fewest ranks."""
    groups: dict[str, list[Record]] = {}
    for record in sorted(records, key=lambda record: record["ranks"]):
        nx, nv = record["base_grid"]
        groups.setdefault(f"{record['mode']}, {nx}x{nv}, {record['solver']}, {record['split']}", []).append(record)

    def cost(record: Record) -> float:
        return record["seconds"]["step"] * record["ranks"] / nodes_of(record)

    return {
        name: [{**record, "efficiency": cost(group[0]) / cost(record)} for record in group]
        for name, group in groups.items()
    }


def traffic_per_step(nodes: Pair, layout: Pair, rounds: Sequence[int] = (0, 0)) -> tuple[int, int]:
    """Messages and bytes that the busiest rank sends in one step, with `layout.neighbour_rounds` in x and in v."""
    columns, rows = (shares(count, parts)[min(1, parts - 1) if parts > 2 else 0] for count, parts in zip(nodes, layout))
    across, along = (min(parts - 1, 2) for parts in layout)
    messages = across + along + across * along
    numbers = 2 * (across * rows + along * columns + 2 * across * along)
    for parts, neighbours, lines, count in zip(layout, (across, along), (rows, columns), rounds):
        # One number a line to each neighbour in each round, or else two all-to-alls of two numbers a line.
        messages += count * neighbours or 2 * (parts - 1)
        numbers += count * neighbours * lines or 2 * 2 * -(-lines // parts) * (parts - 1)
    return 2 * messages, 2 * 8 * numbers  # a step has two stages


class Step(NamedTuple):
    """Of the busiest rank."""

    seconds: float
    messages: int
    bytes: int


class Speed(NamedTuple):
    """What one rank can measure of a step. The times are in seconds."""

    per_node: float
    step_calls: float  # a step with no nodes to speak of: the calls of Python, PETSc and Numba
    message_call: float  # a message to itself: the calls of Python and MPI
    spike_nodes: Sequence[float]  # in x and in v: over how many nodes the line solver's spikes die out
    has_jumps: bool = False
    host_cores: int = 1
    halo: int = 0  # the columns that exercise takes from each neighbour in x

    @classmethod
    def of(cls, record: Record) -> "Speed":
        """A record of an earlier release has no calls, which then count as work on its nodes."""
        calls, spikes = record.get("call_seconds", {}), record.get("spike_nodes") or (math.inf, math.inf)
        others = spikes, bool(record.get("has_jumps")), record.get("host_cores", 1)
        idle = cls(0.0, calls.get("step", 0.0), calls.get("message", 0.0), *others)
        nodes = _nodes((record["grid"]["nx"], record["grid"]["nv"]))
        return idle.fitted(record["seconds"]["step"], nodes, tuple(record["layout"]))

    def fitted(self, seconds: float, nodes: Pair, layout: Pair) -> "Speed":
        """With the time for each node that makes this step take so long."""
        calls, with_nodes = (self._replace(per_node=each).step(nodes, layout, 0, math.inf).seconds for each in (0, 1))
        return self._replace(per_node=max(seconds - calls, 0.1 * seconds) / (with_nodes - calls))

    def step(self, nodes: Pair, layout: Pair, latency: float, bandwidth: float) -> Step:
        """The work on a rank's nodes, its calls, a latency for each message, and its bytes over the bandwidth.

        It knows nothing of ranks that share memory bandwidth or a network card.
        """
        if (ranks := layout[0] * layout[1]) <= self.host_cores:
            latency, bandwidth = latency / _WITHIN_A_HOST, bandwidth * _WITHIN_A_HOST
        x, v = (spike * parts / count for spike, parts, count in zip(self.spike_nodes, layout, nodes))  # in pieces
        fading = [NEGLIGIBLE ** (1 / reach) * (parts > 2) for reach, parts in zip((x, v), layout)]
        rounds = list(map(neighbour_rounds, fading, layout))
        columns, rows = (-(-count // parts) for count, parts in zip(nodes, layout))
        work = self.per_node * columns * rows * work_per_node(layout, (min(2 * x, 1), min(2 * v, 1)))
        work *= 1 + _WAITING * (ranks > 1)
        # An all-to-all goes out and back, as two rounds do.
        cuts = [_CALLS_OF_A_CUT + _CALLS_OF_A_ROUND * (count or 2) for count, parts in zip(rounds, layout) if parts > 1]
        calls = self.step_calls * (1 + sum(cuts))

        messages, size = traffic_per_step(nodes, layout, rounds)
        beside = min(layout[0] - 1, 2) * (self.halo > 0)
        messages, size = messages + beside, size + beside * 8 * self.halo * rows
        seconds = work + calls + messages * (self.message_call + latency) + size / bandwidth
        if not self.has_jumps:
            return Step(seconds, messages, size)
        # Both stages wait for the integral's parts to go up the tree and come down, a message for each level.
        edges, each = min(layout[0] - 1, 3), 8 * JUMP_POINTS * rows
        seconds += 4 * tree_depth(layout[0]) * (self.step_calls + latency + each / bandwidth)
        return Step(seconds, messages + 2 * edges, size + 2 * edges * each)


def forecast(record: Record, latency: float, bandwidth: float) -> list[dict[str, Any]]:
    """A step on each of `FORECAST_RANKS`, at the record's speed."""
    speed, base = Speed.of(record), (record["base_grid"][0], record["base_grid"][1])
    alone = speed.step(_nodes(base), (1, 1), latency, bandwidth).seconds
    rows = []
    for mode in ("strong", "weak"):
        for ranks in FORECAST_RANKS:
            if mode == "weak":
                layout = fastest_weak_layout(base, ranks, speed.has_jumps)
            elif fitting := fastest_layout(_nodes(base), ranks, speed.has_jumps):
                layout = fitting
            else:
                continue
            nx, nv = base if mode == "strong" else weak_grid(base, layout)
            step = speed.step(_nodes((nx, nv)), layout, latency, bandwidth)
            counts = {"messages_per_step": step.messages, "bytes_per_step": step.bytes}
            row = {"mode": mode, "ranks": ranks, "layout": layout, "grid": {"nx": nx, "nv": nv}, **counts}
            ideal = alone / ranks if mode == "strong" else alone
            rows.append({**row, "seconds": {"step": step.seconds}, "efficiency": ideal / step.seconds})
    return rows

"""Efficiency from scaling records, and a forecast beyond the ranks measured. Needs no MPI."""

import json
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.layout import (
    NEGLIGIBLE,
    Pair,
    all_layouts,
    fastest_layout,
    neighbour_rounds,
    shares,
    step_cost,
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
    counts = [record["ranks"], record["cores"], px, pv, nx, nv, grid["nx"], grid["nv"]]
    traffic = [record[name] or 0 for name in ("messages_per_step", "bytes_per_step")]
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
FORECAST_RANKS = (1, 4, 16, 64, 256, 1024)


def weak_grid(share: Pair, layout: Pair) -> Pair:
    """The grid that gives each rank of the layout the nodes of the grid `share`."""
    return (share[0] + 1) * layout[0] - 1, (share[1] + 1) * layout[1] - 1


def fastest_weak_layout(share: Pair, ranks: int) -> Pair:
    return min(all_layouts(ranks), key=lambda layout: step_cost(_nodes(weak_grid(share, layout)), layout))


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


def _joints(nodes: Pair, layout: Pair, spike_nodes: Sequence[float]) -> tuple[list[int], float]:
    """The rounds in x and in v, and the work per node, if spikes die out over so many nodes."""
    x, v = (spike * parts / count for spike, parts, count in zip(spike_nodes, layout, nodes))  # in pieces
    rounds = [neighbour_rounds(NEGLIGIBLE ** (1 / reach) * (parts > 2), parts) for reach, parts in zip((x, v), layout)]
    return rounds, work_per_node(layout, (min(2 * x, 1), min(2 * v, 1)))


def forecast(record: Record, latency: float, bandwidth: float) -> list[dict[str, Any]]:
    """A step's time as the record's work per node, plus a latency for each message, plus bytes over bandwidth.

    It knows nothing of ranks that share memory bandwidth or a network card, nor of noise.
    """
    spikes = record.get("spike_nodes") or (math.inf, math.inf)
    own = _joints(_nodes((record["grid"]["nx"], record["grid"]["nv"])), record["layout"], spikes)[1]
    per_node = record["seconds"]["step"] * record["ranks"] / nodes_of(record) / own
    base = (record["base_grid"][0], record["base_grid"][1])
    rows = []
    for mode in ("strong", "weak"):
        for ranks in FORECAST_RANKS:
            layout = fastest_layout(_nodes(base), ranks) if mode == "strong" else fastest_weak_layout(base, ranks)
            if layout is None:
                continue
            nx, nv = base if mode == "strong" else weak_grid(base, layout)
            rounds, extra = _joints(_nodes((nx, nv)), layout, spikes)
            messages, size = traffic_per_step(_nodes((nx, nv)), layout, rounds)
            work = per_node * (nx + 1) * (nv + 1) / ranks
            step = work * extra + messages * latency + size / bandwidth
            counts = {"messages_per_step": messages, "bytes_per_step": size}
            row = {"mode": mode, "ranks": ranks, "layout": layout, "grid": {"nx": nx, "nv": nv}, **counts}
            rows.append({**row, "seconds": {"step": step}, "efficiency": work / step})
    return rows

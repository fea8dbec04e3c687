"""Efficiency from scaling records, and a forecast beyond the ranks measured. Needs no MPI."""

from collections.abc import Mapping, Sequence
from typing import Any

from hoadi_petsc.parallel.layout import Pair, all_layouts, fastest_layout, shares, step_cost, work_per_node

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


def traffic_per_step(nodes: Pair, layout: Pair) -> tuple[int, int]:
    """Messages and bytes that the busiest rank sends in one step of the line solver."""
    columns, rows = (shares(count, parts)[min(1, parts - 1) if parts > 2 else 0] for count, parts in zip(nodes, layout))
    across, along = (min(parts - 1, 2) for parts in layout)
    messages = across + along + across * along
    numbers = 2 * (across * rows + along * columns + 2 * across * along)
    for parts, neighbours, lines in ((layout[0], across, rows), (layout[1], along, columns)):
        # The edge values for B, then two all-to-alls of two numbers a line.
        messages += neighbours + 2 * (parts - 1)
        numbers += neighbours * lines + 2 * 2 * -(-lines // parts) * (parts - 1)
    return 2 * messages, 2 * 8 * numbers  # a step has two stages


def forecast(record: Record, latency: float, bandwidth: float) -> list[dict[str, Any]]:
    """A step's time as the record's work per node, plus a latency for each message, plus bytes over bandwidth.

    It knows nothing of ranks that share memory bandwidth or a network card, nor of noise.
    """
    per_node = record["seconds"]["step"] * record["ranks"] / nodes_of(record) / work_per_node(record["layout"])
    base = (record["base_grid"][0], record["base_grid"][1])
    rows = []
    for mode in ("strong", "weak"):
        for ranks in FORECAST_RANKS:
            layout = fastest_layout(_nodes(base), ranks) if mode == "strong" else fastest_weak_layout(base, ranks)
            if layout is None:
                continue
            nx, nv = base if mode == "strong" else weak_grid(base, layout)
            messages, size = traffic_per_step(_nodes((nx, nv)), layout)
            work = per_node * (nx + 1) * (nv + 1) / ranks
            step = work * work_per_node(layout) + messages * latency + size / bandwidth
            counts = {"messages_per_step": messages, "bytes_per_step": size}
            row = {"mode": mode, "ranks": ranks, "layout": layout, "grid": {"nx": nx, "nv": nv}, **counts}
            rows.append({**row, "seconds": {"step": step}, "efficiency": work / step})
    return rows

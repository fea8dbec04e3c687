"""The commands that study the scheme and its scaling."""

import json
import sys

import pytest
from support import HOADI, PAPER, run

from hoadi_petsc.studies.scaling import fastest_weak_layout, traffic_per_step, weak_grid


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_converge_uses_a_fine_grid_where_there_is_no_formula(hoadi, tmp_path):
    flags = ("--model", "garch", "--xi", 1, "--levels", 3, "--plot", tmp_path / "orders.png")
    report = json.loads(hoadi("converge", PAPER, *flags, "--json").stdout)
    assert report["reference"].startswith("grid 256x128")
    assert report["space"]["l2_order"] == pytest.approx(4, abs=0.3)
    assert report["time"]["max_order"] == pytest.approx(2, abs=0.2)
    assert is_png(tmp_path / "orders.png")


def test_converge_prints_a_table_for_the_standard_scheme_too(hoadi):
    lines = hoadi("converge", PAPER, "--order", 2, "--levels", 2).stdout.splitlines()
    assert "the Fourier price" in lines[0]
    fitted = next(line for line in lines if line.startswith("fitted")).split()
    assert float(fitted[1]) == pytest.approx(2, abs=0.2)


def test_stability_shows_the_error_falling_with_the_width_and_a_blow_up_as_such(hoadi, tmp_path):
    report = json.loads(hoadi("stability", PAPER, "--levels", 3, "--json", "--plot", tmp_path / "s.png").stdout)
    coarse, middle, fine = report["l2"]
    assert len(fine) == 9 and all(c > 2.5 * m > 6.25 * f for c, m, f in zip(coarse, middle, fine))
    assert is_png(tmp_path / "s.png")
    assert (
        "blew up"
        in hoadi("stability", PAPER, "--phi", 0.01, "--grid", "100x50", "--ratios", "9,20", "--levels", 2).stdout
    )


@pytest.mark.parallel
@pytest.mark.slow
def test_paper_writes_its_figures_and_table_under_mpirun(tmp_path):
    done = run(*HOADI, "paper", "--out", tmp_path / "paper", "--levels", 3, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "(3.8871)" in done.stdout and done.stdout == (tmp_path / "paper" / "orders.txt").read_text()
    assert all(is_png(tmp_path / "paper" / f"{name}.png") for name in ("surface", "convergence", "stability"))
    curves = json.loads((tmp_path / "paper" / "results.json").read_text())["convergence"]
    assert (
        max(c["max"][-1] for c in curves if c["order"] == 4) < min(c["max"][-1] for c in curves if c["order"] == 2) / 10
    )


def test_without_matplotlib_the_numbers_are_still_written(hoadi, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert hoadi("paper", "--out", tmp_path, "--levels", 2).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["orders.txt", "results.json"]
    assert "exists" in hoadi("paper", "--out", tmp_path, "--levels", 2).stderr
    assert "need Matplotlib" in hoadi("price", PAPER, "--plot", tmp_path / "x.png").stderr


@pytest.mark.parallel
@pytest.mark.slow
def test_scale_launches_records_gathers_and_forecasts(hoadi, tmp_path):
    out, plot = tmp_path / "records.jsonl", tmp_path / "scale.png"
    flags = ("--ranks", "1,2", "--mode", "strong", "--grid", "100x60", "--steps", 5, "--solvers", "line,mumps")
    done = hoadi("scale", *flags, "--out", out, "--launcher", "mpirun -np {ranks}")
    assert done.returncode == 0, done.stderr
    records = [json.loads(line) for line in out.read_text().splitlines()]
    assert [(r["solver"], r["ranks"]) for r in records] == [("line", 1), ("line", 2), ("mumps", 1), ("mumps", 2)]
    for record in records:
        assert min(record["seconds"].values()) > 0 and record["hosts"] and record["memory_bytes"]["all_ranks"] > 0

    gathered = hoadi("scale", "--gather", out, "--forecast", "--plot", plot).stdout
    assert gathered.startswith(done.stdout) and "FORECAST, not measured" in gathered and " 1024 " in gathered
    assert is_png(plot)


def counted(layout, share):
    flags = ("--mode", "weak", "--grid", "{}x{}".format(*share), "--steps", 2, "--layout", "{}x{}".format(*layout))
    done = run(*HOADI, "scale", *flags, ranks=layout[0] * layout[1])
    record = json.loads(done.stdout)
    assert ("outnumber" in done.stderr) == (record["ranks"] > record["cores"])
    return record


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout, share, rounds", [((3, 3), (11, 11), [0, 0]), ((4, 1), (399, 11), [1, 0]), ((1, 4), (23, 15), [0, 2])]
)
def test_the_forecasts_counts_are_the_ones_measured(layout, share, rounds):
    record = counted(layout, share)
    nodes = (record["grid"]["nx"] + 1, record["grid"]["nv"] + 1)
    assert record["neighbour_rounds"] == rounds
    assert (record["messages_per_step"], record["bytes_per_step"]) == traffic_per_step(nodes, layout, rounds)


def test_traffic_levels_off_at_a_fixed_share():
    def sent(layout, rounds):
        nx, nv = weak_grid((511, 511), layout)
        return traffic_per_step((nx + 1, nv + 1), layout, rounds)

    layouts = [fastest_weak_layout((511, 511), ranks) for ranks in range(2, 300)]
    assert max(sent(layout, (1, 1)) for layout in layouts) == sent((3, 3), (1, 1)) == sent((32, 32), (1, 1))
    # An all-to-all among four ranks keeps a quarter of its numbers at home.
    assert max(sent(layout, (0, 0))[1] for layout in layouts) < 4 / 3 * sent((4, 4), (0, 0))[1]

import json
import sys

import numpy as np
import openpyxl
import pytest
from later_days import fourier_at
from scipy.io import loadmat
from support import HOADI, PAPER, messages, price, problem, run

import hoadi_petsc as hp
from hoadi_petsc.inputs.arguments import ReadSettings
from hoadi_petsc.inputs.points import read_points
from hoadi_petsc.problem.problem import Problem

GRID = ("--spots", "80:120:5", "--variances", "0,0.1,0.3")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("reference") / "put.h5"
    price(tol=1e-6, region_spots=(80, 120), region_variances=(0, 0.3), surface_times=[0.25]).save(path)
    return path


def mine(folder, n, times=(0.0,)):
    """Exact prices on n by n points, with an error of 1/n^2 that is doubled at the last of them."""
    spots, variances, path = np.linspace(80, 120, n), np.linspace(0, 0.3, n), folder / f"mine-{n}.csv"
    prices = np.array([fourier_at(problem(), spots, variances, time) for time in times]) + n**-2.0
    prices[-1, -1, -1] += n**-2.0
    rows = np.column_stack([part.ravel() for part in (*np.meshgrid(times, variances, spots, indexing="ij"), prices)])
    np.savetxt(path, rows, delimiter=",", header="time,variance,spot,price")
    return path


def test_all_three_formats_hold_the_same_doubles_and_the_problem(hoadi, saved, tmp_path):
    for ending in ("csv", "npz", "mat"):
        assert hoadi("export", saved, *GRID, "--greeks", "--out", tmp_path / f"ref.{ending}").returncode == 0
    table = np.genfromtxt(tmp_path / "ref.csv", delimiter=",", names=True)
    packed, matlab, surface = np.load(tmp_path / "ref.npz"), loadmat(tmp_path / "ref.mat"), hp.load(saved)
    assert table.dtype.names == ("spot", "variance", "time", "price", "error", *hp.Greeks._fields)
    for name in table.dtype.names[3:]:
        assert np.array_equal(table[name], surface.at(table["spot"], table["variance"], name, time=table["time"]))
        assert np.array_equal(packed[name], table[name].reshape(2, 3, 5)) and np.array_equal(matlab[name], packed[name])
    assert packed["spot"].tolist() == matlab["spot"].ravel().tolist() == [80, 90, 100, 110, 120]
    records = [json.loads(str(packed["problem"])), json.loads(matlab["problem"][0])]
    for record in (*records, json.loads((tmp_path / "ref.csv.json").read_text())["problem"]):
        assert Problem.from_dict(record) == surface.problem
    assert "exists" in hoadi("export", saved, *GRID, "--out", tmp_path / "ref.csv").stderr


def test_listed_points_keep_their_order_and_one_outside_the_region_is_named(hoadi, saved, tmp_path):
    (path := tmp_path / "points.csv").write_text("variance;spot\n0,2;130\n0,1;90\n")
    done = hoadi("export", saved, "--points", path, "--times", "3m")
    assert [line.split(",")[:3] for line in done.stdout.split()[1:]] == [
        ["130.0", "0.2", "0.25"],
        ["90.0", "0.1", "0.25"],
    ]
    assert "1 of the 2 points lie outside the region" in done.stderr


@pytest.mark.parametrize(
    "flags, cause",
    [
        (("--spots", "50:0.5:150.5"), "first:last:count"),
        (("--spots", "1:1e9:3"), "outside the surface"),
        (("--variances", "0:1:1e12"), "the limit is"),
        (("--times", "0.3"), "was not kept"),
        (("--out", "ref.txt"), "ends in .csv"),
        (("--points", "p.csv", "--spots", "90"), "takes the place of a grid"),
    ],
)
def test_a_bad_export_is_refused(flags, cause, hoadi, saved):
    done = hoadi("export", saved, *flags)
    assert done.returncode == 2 and cause in done.stderr and not done.stdout


def test_a_fixed_grid_claims_no_error(hoadi, tmp_path):
    price(grid=(40, 20)).save(path := tmp_path / "fixed.h5")
    assert hoadi("export", path).stdout.split()[1].endswith(",NaN")
    with pytest.warns(UserWarning, match="no error estimate"):
        assert hp.load(path).compare(100, 0.1, 7.5).reference_error is None


def test_xarray_has_every_time_on_one_grid_and_stays_optional(saved, monkeypatch):
    surface = hp.load(saved)
    data = surface.to_xarray()
    point = data.sel(time=0.25).sel(spot=95, variance=0.1, method="nearest")
    assert data.price.dims == ("time", "variance", "spot") and json.loads(data.attrs["problem"])["strike"] == 100
    assert abs(point.price - fourier_at(surface.problem, point.spot, point.variance, 0.25).item()) <= point.error < 1e-6
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(hp.InputError, match="pip install xarray"):
        surface.to_xarray()


@pytest.mark.parametrize("is_case", [False, True])
def test_compare_finds_the_errors_their_place_and_their_order(is_case, hoadi, saved, tmp_path):
    files = [mine(tmp_path, n, (0, 0.25)) for n in (4, 8, 12)]
    done = hoadi("compare", *([PAPER, "--tol", 1e-6] if is_case else [saved]), files[0], "--json", *files[1:])
    report = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0, "")
    for n, entry in zip((4, 8, 12), report["files"]):
        assert (entry["points"], entry["worst"]) == (2 * n * n, {"spot": 120, "variance": 0.3, "time": 0.25})
        assert entry["max_error"] == pytest.approx(2 / n**2, abs=1e-6) and 0 < entry["reference_error"] <= 1e-6
        assert entry["l2_error"] == pytest.approx((1 + 1.5 / n**2) ** 0.5 / n**2, abs=1e-6)
    assert report["orders"]["max"] == pytest.approx([2, 2], abs=1e-3)


def test_files_of_one_size_need_their_widths(hoadi, saved, tmp_path):
    path = mine(tmp_path, 4)
    assert "--widths" in hoadi("compare", saved, path, path).stderr
    assert "each of the 2" in hoadi("compare", saved, path, path, "--widths", "1").stderr
    done = hoadi("compare", saved, path, mine(tmp_path, 8), "--widths", "0.4,0.1", "--json")
    assert json.loads(done.stdout)["orders"]["max"] == pytest.approx([1], abs=1e-3)


@pytest.mark.slow
def test_grids_and_scattered_points_are_drawn(hoadi, saved, tmp_path):
    (path := tmp_path / "scattered.csv").write_text("spot,variance,price\n90,0.1,12\n100,0.2,9\n110,0.15,5\n")
    assert hoadi("compare", saved, path, mine(tmp_path, 4), "--plot", tmp_path / "errors.png").returncode == 0
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_compare_in_python_warns_and_refuses(saved):
    surface, spots = hp.load(saved), np.array([90.0, 100.0])
    assert surface.compare(spots, 0.1, surface.at(spots, 0.1) + [0.01, -0.02]).max_error == pytest.approx(0.02)
    with pytest.warns(UserWarning, match="not well below"):
        surface.compare(spots, 0.1, surface.at(spots, 0.1) + 1e-9)
    with pytest.warns(UserWarning, match="1 of the 2 points lie outside the region"):
        assert surface.compare([100, 125], 0.1, [0, 0]).points == 2
    for point, cause in (
        ((1e9, 0.1, 1), "outside the surface"),
        ((spots, 0.1, [1, np.nan]), "price is nan at spot 100"),
        ((spots, 0.1, [[1], [2]]), "one price for each"),
        (([], [], []), "no prices"),
    ):
        with pytest.raises(hp.InputError, match=cause):
            surface.compare(*point)


@pytest.mark.parametrize(
    "text",
    [
        "spot,variance,price\n90,0.04,1.25\n100,0.5,2\n",
        "my solver\r\n\r\nPrice;Spot;Variance\r\n1,25;90;0,04\r\n2;100;0,5\r\n",
        "# spot variance price\n9.0e+01 4.0e-02 1.25e+00\n  100   0.5   2\n",
        "% S v price\n0.9D+02 0.4D-01 1.25\n100 0.5 2\n",
        '"","spot","variance","price"\n"1",90,4%,1.25\n# next\n"2",100,0.5,2\n',
        "spot\tv\tprice\n90\t0.04\t1.25\nspot\tv\tprice\n100\t0.5\t2",
    ],
)
def test_points_are_read_however_they_are_written(text, tmp_path):
    (path := tmp_path / "mine.csv").write_text(text)
    table = read_points(str(path), with_prices=True)
    assert np.array([table.spot, table.variance, table.price]).tolist() == [[90, 100], [0.04, 0.5], [1.25, 2]]


def test_points_are_read_from_a_workbook_and_under_other_names(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["x", "v", "V", "t"], [90, 0.04, 1.125, 0.25]):
        workbook.active.append(row)
    workbook.save(path := tmp_path / "mine.xlsx")
    table = read_points(str(path), True, ReadSettings(columns={"spot": "x", "price": "V", "time": "t"}))
    assert np.ravel(table[1:5]).tolist() == [90, 0.04, 0.25, 1.125]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("90,0.04,1\n", "no column spot"),
        ("spot,variance,price\n", "no rows"),
        ("spot,variance,price\n90,0.04,1\n90,0.04,nan\n", "line 3: price must be a number"),
        ("spot,variance,price\n#N/A,0.04,1\n", "line 2: spot must be a number"),
        ("spot,variance,price\n90,0,04,1\n", "line 2 has 4 cells"),
        ("spot,variance,price\n90,-0.04,1\n", "line 2: variance is -0.04"),
        ("spot,variance,price,price\n90,0.04,1,2\n", "2 columns for price"),
        ("spot,variance,tau,price\n90,0.04,0.25,1\n", "--column time=tau"),
        ("spot;variance;price\n90;0,04;1.250\n", "ambiguous"),
        ("90,0.04,1\nspot,variance,price\n95,0.04,1\n", "above the header"),
        ("spot,variance,price\n90,500,1\n", "mine.csv: variance 500 is outside the surface"),
    ],
)
def test_no_row_is_dropped_or_guessed_at(text, cause, hoadi, saved, tmp_path):
    (path := tmp_path / "mine.csv").write_text(text)
    done = hoadi("compare", saved, path)
    assert done.returncode == 2 and cause in done.stderr and not done.stdout


@pytest.mark.slow
@pytest.mark.parallel
def test_on_ranks_the_verdict_and_a_fault_are_given_once(saved, tmp_path):
    path = mine(tmp_path, 4)
    for reference in (saved, PAPER):
        assert json.loads(run(*HOADI, "compare", reference, path, "--json", ranks=2).stdout)["files"][0]["points"] == 16
    done = run(*HOADI, "compare", PAPER, tmp_path / "missing.csv", ranks=2)
    assert done.returncode == 2 and len(messages(done.stderr)) == 1

import json
import sys

import h5py
import numpy as np
import pytest
from support import DATA, LEWIS, PAPER, file_size_limit, parts, price, problem, run

import hoadi_petsc as hp
from hoadi_petsc.exact.heston import fourier_price, fourier_surface
from hoadi_petsc.kernels.lagrange import compiled_weights
from hoadi_petsc.surface.interpolation import local_weights, stretched_weights


@pytest.fixture(scope="module")
def call():
    return price(**LEWIS, payoff="call")


@pytest.fixture
def saved(call, tmp_path):
    call.save(tmp_path / "call.h5")
    return tmp_path / "call.h5"


def test_many_points_are_read_off_at_high_order():
    spots, variances = np.linspace(50, 200, 5000), np.array([0, 0.013, 0.04, 0.3])
    found = price(**LEWIS, payoff="call", grid=(200, 100), steps=800).at(spots, variances[:, None])
    exact = fourier_surface(*parts(problem(**LEWIS, payoff="call")), spots[::100], variances)
    np.testing.assert_allclose(found[:, ::100], exact, atol=2e-5)


@pytest.mark.parametrize(
    "nodes", [0.01 * np.sinh(np.linspace(0, 12, 81)), 0.2 + np.sinh(np.linspace(0, 3, 61)), np.linspace(0.1, 2, 191)]
)
def test_a_logarithm_and_its_derivatives_are_read_off_stretched_and_even_nodes(nodes):
    targets = np.geomspace(nodes[4], nodes[-1], 50)
    indices, weights = stretched_weights(nodes, targets)
    value, slope, curvature = (weights * np.log(nodes + 0.1)[indices]).sum(axis=-1)
    shifted = targets + 0.1
    np.testing.assert_allclose(value, np.log(shifted), atol=1e-7)
    np.testing.assert_allclose(slope, 1 / shifted, rtol=1e-5)
    np.testing.assert_allclose(curvature, -1 / shifted**2, rtol=1e-4)


@pytest.mark.parametrize("count", [7, 40])
def test_the_compiled_weights_are_the_plain_ones(count):
    rng = np.random.default_rng(count)
    nodes = np.cumsum(rng.uniform(0.5, 1, count))
    targets = np.r_[rng.uniform(nodes[0], nodes[-1], 50), nodes, nodes * (1 - 1e-15)]
    for compiled, plain in zip(compiled_weights(nodes, targets, 8), local_weights(nodes, targets, 8)):
        np.testing.assert_allclose(compiled, plain, rtol=1e-12, atol=1e-12)


def test_a_saved_surface_is_the_one_solved_and_has_its_own_error(call, saved):
    surface, spots = hp.load(saved), [60, 100.5, 170]
    for quantity in ("price", "gamma", "vega"):
        assert surface.at(spots, 0.1, quantity) == pytest.approx(call.at(spots, 0.1, quantity), rel=1e-9)
    assert surface.problem == call.problem
    assert surface.extrapolated
    assert np.array_equal(surface.price_error, call.surface.price_error)
    assert abs(surface.at() - fourier_price(*parts(call.problem))) <= surface.error < 1.1 * call.error
    assert repr(surface).startswith("<Surface: european call;") and len(repr(surface)) < 160


def test_plain_h5py_reads_it(call, saved):
    with h5py.File(saved) as file:
        variance, spot = (dimension[0][()] for dimension in file["price"].dims)
        assert [dimension[0].name for dimension in file["price"].dims] == ["/variance", "/spot"]
        assert file["price"][9, 30] == pytest.approx(call.at(spot[30], variance[9]), rel=1e-12)
        assert (file.attrs["format_version"], file.attrs["extrapolated"]) == (2, 1)
        assert file["price_error"].shape == file["price"].shape
        assert (file.attrs["best_price"], file.attrs["best_error"]) == (call.price, call.error)
        assert json.loads(file.attrs["problem"])["kappa"] == 4
        assert "petsc" in json.loads(file.attrs["versions"])


def test_loading_starts_neither_mpi_nor_petsc(saved):
    code = f"import sys, hoadi_petsc as hp; hp.price, hp.Model; print(hp.load('{saved}').at(100), *sys.modules)"
    value, *modules = run(sys.executable, "-c", code).stdout.split()
    assert float(value) == pytest.approx(16.07, abs=0.01)
    assert not [name for name in modules if name.startswith(("mpi4py", "petsc4py", "numba"))]


@pytest.mark.parametrize(
    "point, cause", [((1e9, 0.1), "spot from"), ((100, -0.1), "variance from 0 to"), ((np.nan,), "nan")]
)
def test_a_point_outside_is_an_error_that_gives_the_range(call, point, cause):
    with pytest.raises(hp.InputError, match=cause):
        call.at(*point)


def test_nothing_is_overwritten_without_force(call, saved):
    saved.write_text("mine")
    with pytest.raises(hp.InputError, match="exists"):
        call.save(saved)
    assert saved.read_text() == "mine"
    call.save(saved, force=True)
    assert hp.load(saved).steps == call.grid.steps


def test_a_full_disk_keeps_the_old_file_and_the_price(hoadi, saved):
    before = saved.read_bytes()
    with file_size_limit(20_000):
        done = hoadi("price", PAPER, "--grid", "200x100", "--steps", 4, "--out", saved, "--force")
    assert done.returncode == 1
    assert done.stdout.startswith("price") and "cannot write" in done.stderr
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_files_that_are_not_ours_are_named_for_what_they_are(saved):
    whole, other = saved.read_bytes(), saved.with_name("other.h5")
    for content, cause in [
        (b"", "empty"),
        (b"spot,price\n1,2\n", "not an HDF5"),
        (whole[: len(whole) // 2], "truncated"),
    ]:
        other.write_bytes(content)
        with pytest.raises(hp.InputError, match=cause):
            hp.load(other)
    h5py.File(other, "w").close()
    with pytest.raises(hp.InputError, match="foreign"):
        hp.load(other)
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(hp.InputError, match="newer format version 4"):
        hp.load(saved)


def test_a_flipped_bit_is_noticed(saved):
    whole = saved.read_bytes()
    for place in (whole.index(b'"kappa": 4') + 9, len(whole) // 2):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(hp.InputError, match="damaged"):
            hp.load(saved)


def test_a_surface_of_format_1_opens():
    surface = hp.load(DATA / "surface-v1.h5")
    assert surface.problem.option == hp.Option("put", 100, 0.5, exercise="american")
    assert surface.price.shape == (17, 33)
    assert surface.at([90, 100], 0.1) == pytest.approx([13.05417885547, 7.83596120115], abs=1e-9)
    with h5py.File(DATA / "surface-v1.h5") as file:
        np.testing.assert_allclose(surface.exercise_boundary, file["exercise_boundary"])


def test_surfaces_and_greeks_are_drawn(hoadi, saved):
    assert hoadi("plot", saved).returncode == hoadi("plot", saved, "--quantity", "gamma").returncode == 0
    assert hoadi("price", PAPER, "--exercise", "american", "--plot", saved.with_name("put.png")).returncode == 0
    for name in ("call.png", "call-gamma.png", "put.png"):
        assert saved.with_name(name).read_bytes().startswith(b"\x89PNG")
    assert "exists" in hoadi("plot", saved).stderr
    assert "Did you mean 'gamma'" in hoadi("plot", saved, "--quantity", "gama").stderr


def test_a_refined_surface_of_format_1_opens_with_its_one_error():
    surface = hp.load(DATA / "surface-v1-call.h5")
    assert surface.at([90, 100], 0.1) == pytest.approx([5.029062218802281, 10.072133919162965], abs=1e-12)
    assert (surface.error, surface.extrapolated) == (6.60777793027338e-05, False)
    assert surface.price_error is None and surface.boundary_over_time is None
    with pytest.raises(hp.InputError, match="format version 1"):
        surface.at(quantity="error")

"""What earlier releases stored. v1 files were written by commit 0a262df and v2 files by b665ca7, with these figures."""

import json
import pickle
import shutil

import pytest
from support import DATA, price

import hoadi_petsc as hp
from hoadi_petsc.solver.checkpoint import read_checkpoint
from hoadi_petsc.solver.single import hundsdorfer_verwer


def unpickled(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def test_a_surface_gives_what_it_gave():
    surface = hp.load(DATA / "surface-v2-american.h5")
    found = [surface.at(95, 0.08, quantity) for quantity in ("price", "error", "gamma")]
    assert found == pytest.approx([9.369391923280652, 0.0024529514682678486, 0.024523213912570573], rel=1e-9)
    assert surface.exercise_boundary[5] == 84.27261045355512
    assert surface.boundary_over_time.shape == (surface.boundary_times.size, surface.variance.size)


def test_pickled_inputs_price_as_they_did():
    pytest.importorskip("scipy._lib.array_api_compat", reason="the pickle holds a spline of SciPy before 1.18")
    result = hp.price(*unpickled("inputs-v2").values(), tol=1e-2)
    assert abs(result.price - 9.11728061465831) <= result.error + 2.1e-6


def test_a_pickled_result_still_makes_its_surface():
    result = unpickled("result-v2")
    assert result.price == 9.93704523237922 and "within tol" in repr(result)
    assert result.at(95, 0.08) == pytest.approx(6.505256768035963, rel=1e-12)
    assert 0 < result.at(95, 0.08, "error") < 2e-3
    assert unpickled("surface-v2").at(95, 0.08) == pytest.approx(9.386258888501837, rel=1e-12)


def test_a_fitted_case_file_prices_as_it_did(hoadi):
    done = hoadi("price", DATA / "fitted-v2.toml", "--payoff", "put", "--strike", 100, "--maturity", 1, "--json")
    result = json.loads(done.stdout)
    assert abs(result["price"] - 7.287525) <= result["error"] + 1.5e-5


def test_a_checkpoint_whose_mesh_is_unchanged_goes_on_from_its_step(tmp_path, monkeypatch):
    path = shutil.copy(DATA / "checkpoint-v2-uniform.h5", tmp_path)
    steps, take_step = [], hundsdorfer_verwer.step
    monkeypatch.setattr(hundsdorfer_verwer, "step", lambda *given: steps.append(take_step(*given)))
    result = hp.resume(path)
    assert result.price == pytest.approx(7.467618106967446, abs=1e-9) and not result.notes
    assert len(steps) == 41 - 13


@pytest.mark.parametrize(
    "name, released_price, margin",
    [
        ("v1", None, None),
        ("v1-bermudan", None, None),
        ("v1-european", 7.389039977312203, 0.01),
        ("v1-american", 7.834790201933531, 0.01),
        ("v1-knock-in", 6.1969252354310695, 0.01),
        ("v2-fixed", 7.699750194148908, 0.01),
        ("v2-refinement", 7.468032820956162, 1e-3),
        ("v2-sensitivities", 7.468036435212431, 1e-3),
    ],
)
def test_one_whose_mesh_has_changed_starts_afresh_says_so_and_is_kept(name, released_price, margin, tmp_path):
    released, path = DATA / f"checkpoint-{name}.h5", tmp_path / "run.h5"
    shutil.copy(released, path)
    path.with_name("run.old.h5").write_text("mine")
    with pytest.raises(hp.Stopped, match="solved afresh.*run.old1.h5"):
        hp.resume(path, wall_limit=0)
    assert path.with_name("run.old1.h5").read_bytes() == released.read_bytes()
    assert path.with_name("run.old.h5").read_text() == "mine"
    result = hp.resume(path)
    assert result.problem == read_checkpoint(released).problem
    unbroken = price(**result.problem.to_dict())
    assert result.price == pytest.approx(unbroken.price, abs=1e-8)
    assert result.sensitivities == (unbroken.sensitivities and pytest.approx(unbroken.sensitivities, abs=1e-8))
    assert released_price is None or result.price == pytest.approx(released_price, abs=margin)

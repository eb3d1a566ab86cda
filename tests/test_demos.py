"""Each demo at a small size."""

import advection_diffusion
import digital_twin
import find_the_source
import helmholtz1
import helmholtz2
import helmholtz3
import hole_and_fillet
import homogenization
import noisy_estimation
import numpy as np
import pi_controller
import pytest
import quench
import transient_advection_diffusion
import tuned_bar


@pytest.mark.extended
def test_helmholtz1(tmp_path, capsys):
    found = helmholtz1.run(tmp_path, h=0.02)
    assert found["at_points"] == pytest.approx(list(helmholtz1.PUBLISHED.values()), rel=0.1)
    assert found["largest"][0] == pytest.approx(found["estimates"][0], rel=0.01)
    assert found["largest"][1] < 1e-6
    assert "0.347 %" in capsys.readouterr().out
    assert {"field.png", "convergence.png", "error_maps.png", "paper_model.xdmf"} < {p.name for p in tmp_path.iterdir()}


@pytest.mark.soak
def test_helmholtz2(tmp_path):
    assert (np.array(helmholtz2.run(tmp_path, h=0.06)["largest"]) < [0.01, 1e-6]).all()


@pytest.mark.soak
def test_helmholtz3(tmp_path):
    found = helmholtz3.run(tmp_path, n=24)
    assert (found["runs"][2] < helmholtz3.PUBLISHED[2]).all()
    assert found["whole_box"].max() < 1e-5


@pytest.mark.soak
def test_advection_diffusion(tmp_path):
    for found in advection_diffusion.run(tmp_path, n=500).values():
        assert (np.array(found["inner"]) < [0.0185, 1e-6]).all()
        assert (np.array(found["largest"]) < [0.52, 1e-6]).all()


@pytest.mark.extended
def test_noisy_estimation(tmp_path):
    for found in noisy_estimation.run(tmp_path, n=500, draws=20).values():
        assert found["std"] == pytest.approx(np.sqrt(20) * np.array([0.00206, 0.00374]), rel=0.1)
        assert (found["rms"] < 1.5 * found["bound"]).all()
        assert (abs(found["runs"][-1] - found["whole_box"]) * noisy_estimation.TRUTH < found["std"] / 2).all()


@pytest.mark.soak
def test_find_the_source(tmp_path):
    found = find_the_source.run(tmp_path, n=16)
    assert (abs(found.mu - find_the_source.TRUTH) < 4 * found.std).all()
    assert (found.std[:2] < 0.01).all()
    assert (tmp_path / "source.png").exists()


@pytest.mark.extended
def test_homogenization(tmp_path):
    found = homogenization.run(tmp_path, n=8)
    assert found["laminate"] < 1e-6 and found["squares"] < 0.01
    assert (tmp_path / "homogenization.png").exists()


def test_transient_advection_diffusion(tmp_path):
    found = transient_advection_diffusion.run(tmp_path, n=200)
    result = found["estimate"]
    assert found["error"] < 1e-6 and not result.warnings
    assert (abs(result.mu - transient_advection_diffusion.TRUTH) < 3 * result.std).all()
    assert (result.std < 0.06).all()


@pytest.mark.soak
def test_digital_twin(tmp_path):
    found = digital_twin.run(tmp_path, n=16)
    fit = found["estimate"]
    assert (abs(fit.mu - digital_twin.TRUTH) < 3 * fit.std).all() and not fit.warnings
    assert all(0.9 <= share <= 0.99 for share in found["covered"].values())
    assert found["errors"]["power"] < 1 and found["errors"]["peak"] < 1
    assert (tmp_path / "twin.png").exists()


@pytest.mark.extended
def test_pi_controller(tmp_path):
    found = pi_controller.run(tmp_path, n=6, platform="linux64")
    assert max(found["misses"]) < 0.02 and found["error"] < 1e-3
    assert abs(np.diff(found["powers"])).sum() < 60, "the controller rings"
    assert {"plate.fmu", "plate.html", "control.png"} == {path.name for path in tmp_path.iterdir()}


@pytest.mark.soak
def test_quench(tmp_path):
    found = quench.run(tmp_path, n=8)
    fit = found["estimate"]
    assert (abs(fit.mu - quench.TRUTH) < 3 * fit.std).all() and not fit.warnings
    assert fit.std[0] < 0.01 * quench.TRUTH[0] and found["error"] < 1e-4
    assert {"quench.xdmf", "quench.png"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.soak
def test_tuned_bar(tmp_path):
    assert tuned_bar.run(tmp_path, n=2)["frequencies"] == pytest.approx(tuned_bar.TARGETS, rel=1e-4)
    assert {"modes.xdmf", "tuning.png"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.soak
def test_hole_and_fillet(tmp_path):
    found = hole_and_fillet.run(tmp_path, h=1.2)
    assert found["success"] and found["peaks"] == pytest.approx(found["afresh"], rel=0.02)
    assert found["peaks"][1] < 0.75 * found["peaks"][0]
    assert {"shapes.xdmf", "shapes.png"} < {path.name for path in tmp_path.iterdir()}

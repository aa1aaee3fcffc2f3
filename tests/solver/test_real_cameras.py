"""Series as a laboratory records them: a blurring camera, fine pixels, and a wrong focus."""

import dataclasses
import functools

import numpy as np
import pytest

import pcaet
from pcaet.models.resampling import resampled
from pcaet.physics import camera
from pcaet.pipeline.preparation import prepare
from pcaet.report import write_report
from pcaet.simulation.images import even_tilts
from specimens import cluster, small_series
from stopping import after, resumed_refinement

MTF = np.exp(-2.2 * np.linspace(0, 1, 17))
CAMERA = pcaet.Microscope(
    aperture=18, mtf=MTF, gain=7, noise_spectrum=np.exp(-2.5 * np.linspace(0, 1, 17) ** 1.5)
)


@functools.cache
def recorded():
    return pcaet.simulate(
        cluster(), tilt_angles=even_tilts(24), defocus=[130, 320], microscope=CAMERA,
        pixel_size=0.25, image_shape=(112, 112), dose=2e5, oversampling=1, device="cpu",
    )  # fmt: skip


def test_an_unknown_mtf_is_fitted_and_the_error_bars_hold():
    series = dataclasses.replace(recorded(), microscope=dataclasses.replace(CAMERA, mtf=None))
    run = pcaet.run(series, ["O", "Si"], truth=cluster())
    assert run.reconstruction.voxel_size == 0.5
    assert run.reconstruction.settings["converged"]
    assert (run.score.found, run.score.false, run.score.species) == (100, 0, 100)
    info = run.atoms.info
    assert info["explained"]
    # The noise goes on falling beyond the new Nyquist frequency, where its table holds its value.
    assert 0.9 < info["chi_squared"] < 1.02
    q = np.linspace(0, info["nyquist"], len(info["envelope"]))
    seen = (q > 0.2) & (q < 0.8)
    np.testing.assert_allclose(info["envelope"][seen], np.exp(-2.2 * q / 2)[seen], rtol=0.1)
    assert run.atoms.arrays["thermal_sigma"].mean() == pytest.approx(0.08, abs=0.01)
    sigmas = [run.atoms.arrays[f"sigma_{axis}"] for axis in "xyz"]
    assert (
        0.8
        < np.linalg.norm(run.score.axis_rms) / 100 / np.sqrt(3 * np.mean(np.square(sigmas)))
        < 1.25
    )


def test_a_refinement_with_an_envelope_resumes_to_the_same_bits(tmp_path):
    whole = pcaet.refine(recorded(), cluster())
    resumed = resumed_refinement(tmp_path, after(3), recorded(), cluster())
    assert resumed.positions.tobytes() == whole.positions.tobytes()


def test_resampling_keeps_the_level_the_origin_and_the_noise_power():
    rng = np.random.default_rng(0)
    y, x = np.ogrid[-49.5:50, -60:61]
    spot = 40 * np.exp(-((x - 9) ** 2 + (y + 6) ** 2) / 60)
    series = pcaet.TiltSeries(
        rng.poisson(100 + spot, (40, 1, 100, 121)), np.arange(40), [100], 0.2, pcaet.Microscope(),
        dose_per_image=2500, mask=np.abs(x + 40) + np.abs(y - 30) < 9,
    )  # fmt: skip
    coarse = resampled(series, 0.47)
    images = coarse.images[:][:, 0]
    y, x = (2.35 * (np.arange(n) - (n - 1) / 2) for n in images.shape[1:])
    expected = 100 + 40 * np.exp(-((x - 9) ** 2 + (y[:, None] + 6) ** 2) / 60)
    masked = coarse.mask[0][0]
    assert masked.sum() == pytest.approx(series.mask.sum() / 2.35**2, rel=0.4)
    residuals = (images - expected)[:, ~masked]
    assert np.abs(residuals.mean(axis=0)).max() < 3.5
    exposure = camera.detector_of(coarse)
    assert residuals.var() / exposure.vacuum**2 == pytest.approx(1 / exposure.electrons, rel=0.05)


def default_voxel_size(series):
    return prepare(series).series.pixel_size


def test_the_default_voxels_follow_the_information_in_the_images():
    sizes = [
        default_voxel_size(
            pcaet.simulate(
                cluster(["Pt"]), tilt_angles=[0, 30], defocus=[60, 150], pixel_size=0.15, dose=3e5,
                microscope=pcaet.Microscope(aperture=aperture), oversampling=1,
            ))
        for aperture in (15, 28)
    ]  # fmt: skip
    assert sizes[0] == 0.5
    assert 0.3 < sizes[1] < 0.45  # the aperture passes 1.42 / Å, which needs 0.35 Å
    assert default_voxel_size(small_series()) == 0.5


def test_a_shape_counts_pixels_unless_a_voxel_size_is_given(tmp_path):
    options = {"iterations": 1, "shape": (20, 24, 20)}
    assert pcaet.reconstruct(recorded(), **options).voxel_size == 0.25
    result = pcaet.reconstruct(
        recorded(), voxel_size=0.6, checkpoint=tmp_path / "c", checkpoint_every=1, **options
    )
    assert result.voxel_size == 0.6
    write_report(tmp_path / "report.html", result=result, atoms=cluster(), series=recorded())
    with pytest.raises(pcaet.InputError, match="other voxel_size"):
        pcaet.reconstruct(
            recorded(), voxel_size=0.5, checkpoint=tmp_path / "c", resume=True, **options
        )
    with pytest.raises(pcaet.InputError, match=r"voxel_size is 0\.1 Å.*at least the pixel size"):
        pcaet.reconstruct(recorded(), voxel_size=0.1)


def test_aligning_starts_from_the_thon_rings():
    truth = pcaet.needle(diameter=26, length=30, shell=7)
    series = pcaet.simulate(
        truth, tilt_angles=even_tilts(16), defocus=[250, 450], defocus_errors=300, dose=5e4,
        oversampling=2,
    )  # fmt: skip
    found = pcaet.reconstruct(series, align=True, iterations=3).alignment
    np.testing.assert_allclose(found.defocus, series.defocus + 300, atol=20)


def test_a_fit_that_fails_says_so_soon_and_gives_no_error_bars(monkeypatch):
    from pcaet.refinement.likelihood import Likelihood

    series = small_series(dose=3e6)
    images = np.array([np.roll(i, 7 * k, (1, 2)) for k, i in enumerate(series.images)])
    wrong = dataclasses.replace(series, images=images)
    with pytest.warns(UserWarning, match="volume does not explain the images.*try align"):
        assert not pcaet.reconstruct(wrong).settings["converged"]
    monkeypatch.setattr("pcaet.solver.descent.MOST_ITERATIONS", 2)  # before the cost levels off
    with pytest.warns(UserWarning, match="volume does not explain the images"):
        assert not pcaet.reconstruct(wrong).settings["explained"]
    monkeypatch.undo()

    evaluate, calls = Likelihood.evaluate, []
    monkeypatch.setattr(
        Likelihood, "evaluate", lambda *a, **k: calls.append(1) or evaluate(*a, **k)
    )
    with pytest.warns(UserWarning, match="no atoms were found|atoms do not explain the images"):
        atoms = pcaet.refine(wrong, cluster())
    assert not atoms.info["explained"]
    assert np.isnan(atoms.arrays["sigma_x"]).all()
    assert len(calls) < 40

from dataclasses import replace

import numpy as np
import pytest

import pcaet
from pcaet import report
from pcaet.models.prediction import predict
from pcaet.physics import geometry
from pcaet.physics.alignment import Alignment
from pcaet.physics.series import LazyStack

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def alignment():
    """For the fixture `series`. The last image does not fit."""
    return Alignment(
        shifts=np.array([[[0.5, -1.0]], [[1.5, 0.7]], [[-0.2, 0.0]]]),
        defocus=np.array([[-240.0], [-270], [-250]]),
        vacuum=np.array([[90.0], [120], [90]]),
        angles=np.array([[-40.5, 0.1, 3], [2.25, 0, 3], [40, -0.2, 3]]),
        aberrations={"C12": 15.0, "phi12": 0.5},
        misfit=np.array([[1.0], [1.01], [2.5]]),
    )


class OneAtATime(LazyStack):
    def __init__(self, array):
        super().__init__(array.shape, array.dtype, array.__getitem__)

    def __getitem__(self, index):
        assert isinstance(index, int), "more than one tilt was read"
        return self.read(index)


def drawn(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title() == title)
    return [line.get_xydata().T.round(6).tolist() for line in axes.lines]


def test_the_chart_shows_corrections_against_the_declared_tilt(alignment, series):
    figure, tilts = report.plot_alignment(alignment, series), [-40, 2, 40]
    assert drawn(figure, "Shift along y") == [[tilts, [-1, 0.7, 0]]]
    assert drawn(figure, "Defocus") == [[tilts, [10, -20, 0]]]
    assert [y for _, y in drawn(figure, "Angles")] == [[-0.5, 0.25, 0], [0.1, 0, -0.2], [3, 3, 3]]
    assert drawn(figure, "Intensity scale") == [[tilts, [90, 120, 90]]]
    assert drawn(figure, "Misfit")[1] == [[40], [2.5]]


def test_views_about_two_axes_are_drawn_by_index(alignment, series):
    angles = np.array([[-40, 0, 0], [0, 30, 179.5], [0, -30, 90]])
    series = replace(series, tilt_angles=geometry.rotations(angles))
    figure = report.plot_alignment(replace(alignment, angles=angles + np.array([0, 0, 1])), series)
    assert drawn(figure, "Angles")[2] == [[0, 1, 2], [1, 1, 1]]


def test_the_residual_vanishes_once_aligned_and_leaves_out_masked_pixels(alignment, series, result):
    images = [
        predict(alignment.apply(series), result, tilt) for tilt in range(3)
    ] * alignment.vacuum[..., None, None]
    mask = np.zeros(images.shape, bool)
    mask[1, 0, 5, 7], images[1, 0, 5, 7] = True, 1e6
    series = replace(series, images=images, mask=mask)
    axes = report.plot_images(series, replace(result, alignment=alignment)).axes
    residual = axes[2].images[0].get_array()
    assert np.argwhere(residual.mask).tolist() == [[5, 7]]
    assert np.abs(residual).max() < 1e-5
    assert 0 < axes[0].images[0].get_clim()[0] < axes[0].images[0].get_clim()[1] < 3
    assert np.abs(report.plot_images(series, result).axes[2].images[0].get_array()).max() > 0.1


def test_a_wholly_masked_tilt_is_shown_only_on_request(series, result):
    mask = np.zeros(series.images.shape, bool)
    mask[1] = True
    series = replace(series, mask=mask)
    assert report.plot_images(series, result).axes[0].get_title().startswith("Measured at -40°")
    assert report.plot_images(series, result, tilt=1).axes[0].images[0].get_array().mask.all()


def test_the_page_holds_the_alignment_of_a_lazy_series(tmp_path, alignment, series, result, atoms):
    eulers = [[1, angle, 0] for angle in series.tilt_angles]
    mask = OneAtATime(series.images > 125)
    series = replace(series, images=OneAtATime(series.images), tilt_angles=eulers, mask=mask)
    truth = atoms.copy()
    truth.translate((4, -3, 2))
    path = tmp_path / "report.html"
    report.write_report(
        path, result=result, atoms=atoms, series=series, truth=truth, alignment=alignment
    )
    page = path.read_text("utf-8")
    for shown in (
        '<section id="alignment" >',
        "towards −x</th><td>3.00°",
        "RMS roll correction</th><td>2.00°",
        "C12</th><td>15 Å (declared 0)",
        "tilt 2 (40°, roll 1°), image 0</th><td>misfit 2.50",
        "in 1 of the 3 images",
        "<dt>Found</dt><dd><b>100.00%",
    ):
        assert shown in page


def test_the_results_alignment_is_shown_without_the_series(tmp_path, alignment, result, atoms):
    result = replace(result, alignment=alignment)
    report.write_report(tmp_path / "report.html", result=result, atoms=atoms)
    assert (tmp_path / "figures/alignment.png").exists()


def test_an_alignment_is_one_line_and_a_picture(alignment):
    assert repr(alignment).startswith("<Alignment: shifts of 0.82 Å rms, tilt axis at 3.00°")
    assert alignment._repr_png_().startswith(b"\x89PNG")


def test_a_wrong_alignment_is_refused(tmp_path, alignment, series, result, atoms):
    with pytest.raises(pcaet.InputError, match="report: alignment must be"):
        report.write_report(tmp_path / "report.html", result=result, atoms=atoms, alignment="file")
    with pytest.raises(pcaet.InputError, match="give the series that it was found for"):
        report.plot_alignment(replace(alignment, defocus=np.zeros((4, 1))), series)

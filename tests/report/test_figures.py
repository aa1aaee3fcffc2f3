import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import pcaet
from pcaet import report
from pcaet.models.prediction import predict
from pcaet.physics.spectra import Plane
from pcaet.pipeline.run import Run
from pcaet.report.pictures import plot_thon_rings


def labels(axes):
    return axes.get_legend_handles_labels()[1]


def test_the_residual_vanishes_where_the_potential_explains_the_images(series, result):
    images = np.array([predict(series, result, tilt) for tilt in range(3)]) * 100
    exact = pcaet.TiltSeries(
        images, series.tilt_angles, series.defocus, 0.5, series.microscope, dose_per_image=400
    )
    panels = report.plot_images(exact, result).axes[:3]
    measured, _, residual = (axes.images[0].get_array() for axes in panels)
    assert panels[0].get_title() == "Measured at 2°"
    assert [label.get_text() for label in panels[0].get_yticklabels()] == ["defocus -250 Å"]
    assert np.ptp(measured) > 0.1
    assert np.abs(residual).max() < 1e-5


def test_an_atom_is_marked_on_its_peak_in_every_slice(result, atoms):
    for axes in report.plot_slices(result, atoms, through=atoms.positions[0]).axes[:3]:
        image = axes.images[0].get_array()
        left, _, bottom, _ = axes.images[0].get_extent()
        row, column = np.unravel_index(image.argmax(), image.shape)
        (marks,) = (marks for marks in axes.lines if marks.get_label() == "Si")
        peak = [left + (column + 0.5) * 0.5, bottom + (row + 0.5) * 0.5]
        np.testing.assert_allclose(marks.get_xydata(), [peak])


@pytest.mark.parametrize(("level", "shown"), [(10.0, True), (1e-9, False), ("high", False)])
def test_the_noise_level_is_drawn_only_where_there_is_noise(result, level, shown):
    figure = report.plot_cost(replace(result, settings={"noise_cost": level}))
    assert ("noise alone" in labels(figure.axes[0])) == shown


def test_atoms_that_refinement_added_stay_out_of_the_intensities(atoms):
    atoms.arrays["intensity"][1] = 0
    assert labels(report.plot_intensities(atoms).axes[0]) == ["O (3)", "Si (2)"]


def test_a_narrow_population_is_drawn_no_higher_than_its_number_of_atoms(atoms):
    oxygen, silicon = (
        line.get_ydata().max() for line in report.plot_intensities(atoms).axes[0].lines
    )
    assert 2 < oxygen <= 4
    assert 1 < silicon <= 2


def test_errors_and_error_bars_are_in_picometres_along_each_axis(atoms):
    truth = atoms.copy()
    truth.positions += (0.01, -0.05, 0.1)
    heights = [line.get_ydata() for line in report.plot_errors(atoms, truth).axes[1].lines]
    np.testing.assert_allclose(heights, [[1, 5, 10], [3, 2, 4]])


@pytest.mark.parametrize("depth", [0, 25, -18])
def test_the_thon_rings_of_a_film_are_drawn_for_its_depth(depth):
    microscope = pcaet.Microscope(200e3)
    transfer = Plane((160, 160), 0.4).phase_transfer(microscope)(np.array([100.0 + depth]))
    film = np.fft.rfft2(np.random.default_rng(0).normal(0, 0.1, (160, 160)))
    images = np.random.default_rng(1).poisson(1000 * (1 + np.fft.irfft2(film * transfer)))
    figure = plot_thon_rings(pcaet.TiltSeries(images, [0], 100, 0.4, microscope))
    assert float(figure.get_suptitle().split()[5]) == pytest.approx(depth, abs=2)
    below = figure.axes[1]
    q, power = below.lines[0].get_xydata().T
    model = below.collections[0].get_paths()[0].vertices[1 : len(q) + 1, 1]
    assert np.corrcoef(model, power)[0, 1] > 0.85
    assert below.get_position().width < 0.5  # beside the picture, and not stretched below it


def test_a_series_is_shown_from_its_lowest_tilt_to_its_highest(series):
    mask = np.zeros(series.images.shape, bool)
    mask[0, 0, 1, 2] = True
    panels = report.plot_series(replace(series, mask=mask)[::-1]).axes[:3]
    assert [axes.get_title() for axes in panels] == [f"{t}°, defocus -250 Å" for t in (-40, 2, 40)]
    np.testing.assert_array_equal(panels[2].images[0].get_array(), series.images[2, 0])
    assert np.argwhere(panels[0].images[0].get_array().mask).tolist() == [[1, 2]]


def test_objects_are_short_as_text_and_pictures_in_a_notebook(series, result, atoms):
    run = Run(atoms, atoms, None, None, None, None, result)
    lens = pcaet.Microscope(mtf=np.linspace(1, 0.2, 500))
    for shown in (series, result, run, lens, pcaet.ForwardModel(series)):
        assert type(shown).__name__ in repr(shown)
        assert len(repr(shown)) < 160
    for shown in (series, result, run, report.plot_cost(result)):
        assert shown._repr_png_().startswith(b"\x89PNG")


def test_mistaken_arguments_are_named(series, result):
    with pytest.raises(pcaet.InputError, match="tilt is an index"):
        report.plot_images(series, result, tilt=3)
    with pytest.raises(pcaet.InputError, match="through must be a point"):
        report.plot_slices(result, through=(0, 0, 50))
    with pytest.raises(pcaet.InputError, match="load_atoms"):
        report.plot_bonds("atoms.xyz")


def test_matplotlib_loads_late_and_pyplot_never():
    program = (
        "import sys, pcaet; assert not {'matplotlib', 'ase'} & set(sys.modules); "
        "import ase, pcaet.report; pcaet.report.plot_bonds(ase.Atoms()); "
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_wholly_masked_series_is_refused(series, result):
    masked = replace(series, mask=np.ones(series.images.shape[2:], bool))
    with pytest.raises(pcaet.InputError, match="every pixel is zero or masked"):
        report.plot_images(masked, result)

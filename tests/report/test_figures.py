import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import pcaet
from pcaet import report
from pcaet.models.prediction import predict


def labels(axes):
    return axes.get_legend_handles_labels()[1]


def test_the_residual_vanishes_where_the_potential_explains_the_images(series, result):
    images = predict(series, result, range(3)) * 100
    exact = pcaet.TiltSeries(
        images, series.tilt_angles, series.defocus, 0.5, series.microscope, dose_per_image=400
    )
    panels = report.plot_images(exact, result).axes[:3]
    measured, _, residual = (axes.images[0].get_array() for axes in panels)
    assert panels[0].get_title() == "Measured at 2°, defocus -250 Å"
    assert np.ptp(measured) > 0.1
    assert np.abs(residual).max() < 1e-5


def test_an_atom_is_marked_on_its_peak_in_every_slice(result, atoms):
    for axes in report.plot_slices(result, atoms, through=atoms.positions[0]).axes[:3]:
        image = axes.images[0].get_array()
        left, _, bottom, _ = axes.images[0].get_extent()
        row, column = np.unravel_index(image.argmax(), image.shape)
        (marks,) = (marks for marks in axes.collections if marks.get_label() == "Si")
        peak = [left + (column + 0.5) * 0.5, bottom + (row + 0.5) * 0.5]
        np.testing.assert_allclose(marks.get_offsets(), [peak])


@pytest.mark.parametrize(("level", "shown"), [(10.0, True), (1e-9, False), ("high", False)])
def test_the_noise_level_is_drawn_only_where_there_is_noise(result, level, shown):
    figure = report.plot_cost(replace(result, settings={"noise_cost": level}))
    assert ("noise alone" in labels(figure.axes[0])) == shown


def test_atoms_that_refinement_added_stay_out_of_the_intensities(atoms):
    atoms.arrays["intensity"][1] = 0
    assert labels(report.plot_intensities(atoms).axes[0]) == [
        "Si (2)",
        "O (3)",
        "fitted populations",
    ]


def test_a_narrow_population_is_drawn_no_higher_than_its_number_of_atoms(atoms):
    oxygen, silicon = (
        line.get_ydata().max() for line in report.plot_intensities(atoms).axes[0].lines
    )
    assert 3 < oxygen < 4.2
    assert 1.5 < silicon < 2.1


def test_errors_and_error_bars_are_in_picometres_along_each_axis(atoms):
    truth = atoms.copy()
    truth.positions += (0.01, -0.05, 0.1)
    heights = [bar.get_height() for bar in report.plot_errors(atoms, truth).axes[1].patches]
    np.testing.assert_allclose(heights, [1, 5, 10, 3, 2, 4])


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

import warnings

import numpy as np
import pytest
from ase import Atoms
from scipy import ndimage

import pcaet
from pcaet import _cpu
from pcaet.tracing.threshold import thresholds, thresholds_in_space
from shared_data import shared_file
from specimens import cluster

HEIGHTS = {"C": 40.0, "N": 46.0, "O": 55.0, "Si": 100.0, "Ge": 190.0}


def render(atoms, shape, voxel_size, width=0.42, noise=0.0):
    axes = [(np.arange(n) - (n - 1) / 2) * voxel_size for n in shape]
    z, y, x = (
        np.exp(-0.5 * ((axis - atoms.positions[:, [column]]) / width) ** 2)
        for axis, column in zip(axes, (2, 1, 0), strict=True)
    )
    heights = np.array([HEIGHTS[symbol] for symbol in atoms.symbols])
    volume = np.einsum("a,az,ay,ax->zyx", heights, z, y, x, optimize=True)
    return volume + noise * np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("noise", [0.0, 3.0])
@pytest.mark.parametrize(
    ("species", "voxel_size", "unit"),
    [
        (["Si"], 0.5, 1),
        (["Si", "O"], 0.5, 1e-4),
        (["O", "Si"], 0.2, 1e5),
        (["C", "Ge", "Si"], 0.4, 1),
    ],
)
def test_blobs_are_found_at_any_sampling_in_any_unit(species, voxel_size, unit, noise):
    truth = cluster(species, radius=9)
    shape = [round(size / voxel_size) for size in (22, 21.5, 24)]
    atoms = pcaet.trace(unit * render(truth, shape, voxel_size, noise=noise), voxel_size, species)
    score = pcaet.compare(atoms, truth)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < (4 if noise else 0.3)
    assert np.median(atoms.arrays["width"]) == pytest.approx(0.42, rel=0.03)
    silicon = atoms.arrays["amplitude"][atoms.numbers == 14]
    assert np.median(silicon) == pytest.approx(100 * unit, rel=0.03)


@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_lone_atom_between_voxels_is_found_once(noise):
    atoms = pcaet.trace(render(Atoms("Si"), (30, 30, 30), 0.5, noise=noise), 0.5)
    assert atoms.get_chemical_symbols() == ["X"]
    assert np.abs(atoms.positions).max() < 0.03


def test_a_light_atom_on_a_heavy_ones_shoulder_is_found():
    truth = cluster(["Si"], radius=10, spacing=4.0)
    truth += Atoms(["O"] * len(truth), truth.positions + np.array([0.8, 0.7, 0.75]))
    score = pcaet.compare(pcaet.trace(render(truth, [60] * 3, 0.4, noise=1), 0.4, "O,Si"), truth)
    assert (score.found, score.false, score.species) == (100, 0, 100)


@pytest.mark.parametrize("kind", ["zeros", "ones", "noise", "positive noise"])
def test_a_volume_without_atoms_yields_none(kind):
    noise = np.random.default_rng(1).standard_normal((50, 50, 50))
    volume = {"zeros": 0 * noise, "ones": 0 * noise + 1, "noise": noise}.get(kind, noise.clip(0))
    assert len(pcaet.trace(volume, 0.5, ["O", "Si"])) == 0


def test_a_threshold_keeps_only_stronger_atoms():
    truth = cluster()
    atoms = pcaet.trace(render(truth, [40] * 3, 0.5), 0.5, ["Si"], threshold=80 * 0.42**1.5)
    assert len(atoms) == np.sum(truth.numbers == 14)


def test_species_that_do_not_stand_apart_are_warned_of():
    volume = render(cluster(["C", "N"], 11), [52] * 3, 0.5, noise=6)
    with pytest.warns(UserWarning, match="species are uncertain"):
        pcaet.trace(volume, 0.5, ["C", "N"])


def test_a_light_species_among_the_peaks_of_a_film_is_not_cut_off():
    rng = np.random.default_rng(0)
    faint = np.concatenate([rng.gamma(3, 6, 2500), rng.normal(33, 7, 150)])
    values = np.concatenate([faint[faint < 60], rng.normal(75, 8, 150)])
    positions = rng.uniform(0, 35, (len(values), 3))
    cuts = thresholds_in_space(positions, values, 33 / 75)
    assert np.median(values) < cuts.likely < 33 - 7
    assert cuts.surely > 50  # for peaks outside the specimen


def test_peaks_denser_than_any_solid_are_no_atoms_even_if_their_histogram_is_clean():
    rng = np.random.default_rng(0)
    values = rng.normal(50, 5, 4000)
    assert thresholds(values, 1).doubt is None
    assert "closer than" in thresholds_in_space(rng.uniform(0, 20, (4000, 3)), values, 1).doubt


def test_threads_change_no_bit():
    volume = render(cluster(radius=12), [56] * 3, 0.5, noise=4)
    one, three = (pcaet.trace(volume, 0.5, ["O", "Si"], threads=n) for n in (1, 3))
    assert one.positions.tobytes() == three.positions.tobytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((4, 4)), 0.5), "potential must have the axes"),
        ((np.full((4, 4, 4), np.nan), 0.5), "potential holds NaN"),
        ((np.ones((4, 4, 4)), -1), "voxel_size must be greater"),
        ((np.ones((4, 4, 4)), 0.5, ["O", "Xx"]), "'Xx', which is no element"),
        ((np.ones((4, 4, 4)), 0.5, "O,O"), "each element once"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.trace(*arguments)


def test_without_species_light_and_heavy_atoms_are_both_found():
    truth = cluster(radius=11)
    score = pcaet.compare(pcaet.trace(render(truth, [52] * 3, 0.5, noise=4), 0.5), truth)
    assert (score.found, score.false) == (100, 0)


@pytest.mark.parametrize("species", [["Ta"], None])
def test_a_measured_volume_gives_its_published_atoms(species):
    volume, size = pcaet.load_volume(
        shared_file("experimental/ReconObj_sub22.mat"), voxel_size=0.3216
    )
    truth = pcaet.load_atoms(shared_file("experimental/ta_film_atoms.xyz"))
    score = pcaet.compare(pcaet.trace(volume, size, species), truth)
    assert score.position_error <= 25
    assert score.found >= 93
    assert score.false <= 35


def test_a_few_dozen_atoms_are_not_taken_for_the_tail_of_the_noise():
    truth = pcaet.needle(diameter=14, shell=3)
    series = pcaet.simulate(
        truth, tilt_angles=range(-90, 90, 12), defocus=[150, 300], dose=1e5, oversampling=2
    )
    score = pcaet.compare(pcaet.trace(pcaet.reconstruct(series).potential, 0.5, ["O", "Si"]), truth)
    assert (score.found, score.false) == (100, 0)


def measured_like(fills, widths=(0.5, 0.5, 0.5), spread=0.1):
    """Atoms of unequal heights in smooth noise, and the true ones away from the faces."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(2)
    truth = cluster(["Ta"], radius=22 if fills else 9, spacing=3.0)
    axis = (np.arange(66) - 32.5) * 0.33
    z, y, x = (
        np.exp(-0.5 * ((axis - truth.positions[:, [column]]) / width) ** 2)
        for column, width in zip((2, 1, 0), widths, strict=True)
    )
    volume = np.einsum("a,az,ay,ax->zyx", rng.normal(1, spread, len(z)), z, y, x, optimize=True)
    return volume + 0.2 * gaussian_filter(rng.standard_normal(volume.shape), 1), truth


def assert_traced_inside(volume, truth, **options):
    from pcaet.scoring.score import match

    found = pcaet.trace(volume, 0.33, ["Ta"], **options).positions
    ours, theirs = match(found, truth.positions)
    inside = [np.abs(p).max(axis=1) < 9.3 for p in (found, truth.positions)]
    assert inside[1][theirs].sum() >= 0.98 * inside[1].sum()
    assert inside[0].sum() - inside[0][ours].sum() <= 0.01 * inside[1].sum()
    errors = np.linalg.norm(found[ours] - truth.positions[theirs], axis=1)
    assert errors[inside[1][theirs]].mean() < 0.08
    return found


@pytest.mark.parametrize("fills", [False, True])
@pytest.mark.parametrize(
    "kind", [{"widths": (0.9, 0.45, 0.45)}, {"widths": (0.85,) * 3}, {"spread": 0.2}], ids=str
)
def test_elongated_crowded_and_unequal_peaks_are_found_once(fills, kind):
    assert_traced_inside(*measured_like(fills, **kind))


@pytest.mark.parametrize("fills", [False, True])
@pytest.mark.parametrize("offset", [-1, 5])
def test_atoms_are_found_on_an_uneven_background_whole_or_in_slabs(fills, offset):
    volume, truth = measured_like(fills)
    axis = np.linspace(-1, 1, len(volume))
    volume += offset + axis[:, None, None] / 2 + np.sin(2 * axis[:, None]) / 2 + axis**2
    whole = assert_traced_inside(volume, truth)
    np.testing.assert_allclose(assert_traced_inside(volume, truth, slab=20), whole, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda v: 0 * v, {}, "has no peaks"),
        (lambda v: np.random.default_rng(0).normal(0, 1, v.shape), {}, "closer than the atoms"),
        (lambda v: v, {"threshold": 9}, r"strongest peak's intensity is 0\.4.*lower threshold"),
        (lambda v: 0 * v, {"voxel_size": 3.3}, "too coarse"),
    ],
)
def test_finding_next_to_nothing_says_why(change, options, cause):
    with pytest.warns(UserWarning, match=f"found (no atoms|only).*{cause}"):
        atoms = pcaet.trace(change(measured_like(False)[0]), **{"voxel_size": 0.33} | options)
    assert len(atoms) < 5


def test_a_volume_of_the_wrong_sign_is_warned_of():
    with pytest.warns(UserWarning, match="troughs in place of peaks"):
        pcaet.trace(-measured_like(False)[0], 0.33)


@pytest.mark.parametrize("regularizer", ["tv", "positivity"])
def test_a_reconstruction_of_vacuum_yields_no_atoms(regularizer):
    images = np.random.default_rng(0).poisson(10, (40, 3, 56, 56))
    series = pcaet.TiltSeries(
        images, np.arange(40) * 4.5, [-250, -450, -1000], 0.5, pcaet.Microscope(aperture=19)
    )
    volume = pcaet.reconstruct(series, regularizer=regularizer).potential
    with pytest.warns(UserWarning, match="found (no atoms|only)"):
        assert len(pcaet.trace(volume, 0.5, ["Si"])) < 3


def test_the_filter_skips_zeros_exactly():
    volume = np.zeros((24, 30, 33), np.float32)
    volume[9:12, 8:13, 20:] = np.random.default_rng(0).random((3, 5, 13))
    filtered = np.empty_like(volume)
    _cpu.difference_of_gaussians(volume, 0.6, 1.2, filtered, 2)
    narrow, wide = (
        ndimage.gaussian_filter(volume, width, mode="nearest", radius=radius)
        for width, radius in ((0.6, 2), (1.2, 4))
    )
    np.testing.assert_allclose(filtered, narrow - wide, atol=1e-6)


def test_a_volume_thinner_than_an_atom_is_traced():
    y, x = np.ogrid[-15:16, -15:16]
    plane = np.exp(-(y**2 + x**2) / 18)
    atoms = pcaet.trace(np.stack([plane, plane]), 0.1, threshold=0.01)
    np.testing.assert_allclose(atoms.positions[:, :2], [[0, 0]], atol=0.05)


def test_an_atomic_number_is_refused_as_the_species():
    with pytest.raises(pcaet.InputError, match="give symbols such as O,Si"):
        pcaet.trace(np.zeros((8, 8, 8)), 0.5, 14)


@pytest.mark.parametrize(("size", "unit"), [(0.05, "nm"), (5e-11, "metres")])
def test_a_voxel_size_in_another_unit_brings_one_warning(command, size, unit):
    volume = render(Atoms("Si"), (20, 20, 20), 0.5)
    np.save("v.npy", volume)
    with pytest.warns(UserWarning, match=rf"looks like {unit}; if it is, give 0\.5"):
        pcaet.trace(volume, size)
    with warnings.catch_warnings(action="always"):
        said = command(f"trace v.npy --voxel-size {size}")
    assert said.err.count("looks like") == 1

import json

import ase.io
import h5py
import numpy as np
import pytest

import pcaet
from pcaet.benchmark.cases import NAMES
from shared_data import shared_file
from specimens import cluster, small_series


@pytest.fixture
def command(command):
    """In a folder with a small series and its truth. Returns the output, or else the error."""
    pcaet.save_series("series.h5", small_series())
    pcaet.save_atoms("truth.xyz", cluster())

    def run(line, *more, status=0):
        captured = command(line, *more, status=status)
        return captured.err if status else captured.out

    return run


def assert_exact(command, atoms):
    score = json.loads(command(f"compare {atoms} truth.xyz --json"))
    assert (score["found"], score["false"], score["species"]) == (100, 0, 100)
    assert score["position_error"] < 8


def test_run_turns_a_series_into_a_potential_atoms_and_a_report(command, tmp_path):
    command("run series.h5 --species O,Si -o new/out")
    assert_exact(command, "new/out/atoms.xyz")
    columns = ase.io.read("new/out/atoms.xyz").arrays
    assert {"amplitude", "width", "sigma_x", "species_probability"} <= set(columns)
    with h5py.File("new/out/potential.h5") as file:
        assert (file.attrs["format"], file.attrs["voxel_size"]) == ("pcaet-result", 0.5)
        assert file["potential"].shape == (56, 48, 56)
    assert "<html" in (tmp_path / "new/out/report.html").read_text()
    atoms = ase.io.read("new/out/atoms.xyz")
    places = atoms.cell.scaled_positions(atoms.positions - atoms.info["Origin"])
    assert np.abs(places - 0.5).max() < 0.4
    for kind in ("vasp", "lammps-data"):
        ase.io.write("theirs", atoms, kind)
        command(f"export new/out/atoms.xyz -o ours --format {kind}")
        assert len(ase.io.read("ours", format=kind)) == len(atoms)


def test_a_number_may_name_its_unit(command):
    lens = "--energy 200kV --aperture 0.02rad --aberration C30=0.01mm --aberration phi12=500mrad"
    command(f"simulate truth.xyz -o s.h5 --tilts 1 --defocus 20nm 300A --pixel-size 50pm {lens}")
    series = pcaet.load_series("s.h5")
    assert (series.pixel_size, series.defocus.tolist()) == (0.5, [[200, 300]])
    assert series.microscope == pcaet.Microscope(2e5, 20, aberrations={"C30": 1e5, "phi12": 0.5})


def test_no_refine_leaves_the_traced_atoms(command):
    assert "found" in command("run series.h5 --species Si,O --no-refine --truth truth.xyz -q")
    assert "sigma_x" not in ase.io.read("out/atoms.xyz").arrays


@pytest.mark.parametrize(("suffix", "extra"), [("h5", ""), ("mrc", ""), ("npy", "--voxel-size .5")])
def test_the_stages_chain_through_each_volume_format(command, suffix, extra):
    said = command(f"reconstruct series.h5 --shape 40 42 40 --iterations 6 -o v.{suffix}")
    assert "40 × 42 × 40 voxels after 6 iterations" in said
    command(f"trace v.{suffix} --species O,Si {extra}")
    assert_exact(command, "atoms.xyz")


def test_refine_fits_a_file_of_atoms(command):
    assert "χ² per pixel" in command("refine series.h5 truth.xyz")
    assert_exact(command, "refined.xyz")


def test_a_mask_and_a_start_come_from_files(command):
    mask = np.zeros((20, 20, 20))
    mask[5:15] = 1
    np.save("mask.npy", mask)
    command("reconstruct series.h5 --iterations 1 --support mask.npy --initial mask.npy")
    potential = pcaet.load_result("potential.h5").potential
    assert potential[5:15].any()
    assert not potential[mask == 0].any()


def test_simulate_writes_the_series_the_truth_and_the_errors(command):
    command(
        "simulate needle -o s.h5 --diameter 24 --shell 5 --vacancies 0.1 --tilts 4 --span 120 "
        "--defocus -100 -300 --dose 800 --shifts 1 --aberration C30=1e4"
    )
    series = pcaet.load_series("s.h5")
    np.testing.assert_array_equal(series.tilt_angles, [-60, -30, 0, 30])
    assert (series.dose_per_image, series.microscope.aberrations) == (100, {"C30": 1e4})
    assert set(ase.io.read("s_atoms.xyz").symbols) == {"O", "Si"}
    with h5py.File("s_errors.h5") as file:
        assert file["shifts"].shape == (4, 2, 2)


def test_simulate_centres_only_a_structure_that_is_far_off(command):
    atoms = cluster()
    atoms.translate([30, 0, 0])
    pcaet.save_atoms("far.xyz", atoms)
    assert "centred" in command("simulate far.xyz -o a.h5 --tilts 1")
    assert np.abs(ase.io.read("a_atoms.xyz").positions).max() < 8
    command("simulate truth.xyz -o b.h5 --tilts 1 --dose inf")
    np.testing.assert_allclose(ase.io.read("b_atoms.xyz").positions, cluster().positions, atol=1e-7)
    assert pcaet.load_series("b.h5").dose_per_image is None


@pytest.mark.parametrize("name", ["EPB.xyz", "Li210Si64.xyz", "1crn.pdb"])
def test_structures_from_elsewhere_simulate_as_they_are(command, name):
    command("simulate -o s.h5 --tilts 2 --dose inf", shared_file(f"structures/{name}"))
    images = pcaet.load_series("s.h5").images
    assert images.std() > 0.02
    assert np.median(images) == pytest.approx(1, abs=0.03)


def test_the_demo_needs_no_data_and_prints_its_score(command, tmp_path):
    assert "found" in command("demo")
    score = json.loads(command("compare pcaet-demo/atoms.xyz pcaet-demo/series_atoms.xyz --json"))
    assert score["found"] > 99.5
    assert score["position_error"] < 6
    assert (tmp_path / "pcaet-demo/report.html").exists()


def test_bench_reports_every_kernel_at_every_setting(command):
    rows = json.loads(command("bench --size 12 --threads 1 --threads 2 --repeats 1 --json"))
    found = [(row["kernel"], row["threads"]) for row in rows["results"]]
    assert found == [(name, threads) for threads in (1, 2) for name in NAMES]
    assert "× floor" in command("bench --size 12 --kernel project --repeats 1")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run missing.h5 --species O,Si", "missing.h5"),
        ("run truth.xyz --species O,Si", "truth.xyz"),
        ("run series.h5 --species O,Sj", "'Sj'"),
        ("run series.h5 --species O -o truth.xyz", "cannot make the folder"),
        ("reconstruct series.h5 -o series.h5", "series.h5"),
        ("reconstruct series.h5 -o potential.txt", "potential.txt"),
        ("reconstruct series.h5 --iterations 0", "iterations must be at least 1"),
        ("reconstruct series.h5 --iterations many", "--iterations"),
        ("trace series.h5", "series"),
        ("simulate truth.xyz -o s.h5 --image-shape 8 8", "outside the field"),
        ("simulate truth.xyz -o s.h5 --image-shape 8 8", "or set --allow-outside"),
        ("simulate truth.xyz -o .", "is a folder"),
        ("simulate truth.xyz --defocus near", "--defocus takes numbers"),
        ("simulate truth.xyz --vacancies 0.1", "is for the needle"),
        ("simulate truth.xyz --energy 200nm", "'200nm' is no number in eV"),
        ("simulate truth.xyz --aberration Cs=1.2", "Cs is called C30"),
        ("simulate truth.xyz --defocus 20 40nm", "all with a unit or none"),
        ("simulate truth.xyz --Cs 1.2", "Cs is C30"),
        ("run truth.xyz", "which pcaet import makes"),
        ("run series.h5 --energy 200kV", "which pcaet import makes"),
        ("export truth.xyz", "use a name such as POSCAR"),
        ("compare truth.xyz", "TRUTH"),
        ("unfold", "No such command"),
    ],
)
def test_a_mistake_exits_2_with_one_line_and_writes_nothing(command, tmp_path, line, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    message = command(line, status=2)
    assert message.count("\n") == 1
    assert cause in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_error_names_a_flag_to_the_shell_and_a_keyword_to_python(command):
    line = "reconstruct series.h5 --iterations 1 --checkpoint saved --resume"
    options = {"iterations": 1, "checkpoint": "saved", "resume": True}
    pcaet.reconstruct(small_series(), checkpoint_every=1, **options)
    assert command(f"{line} --seed 1", status=2).endswith("start again without --resume\n")
    assert ": --min-distance must be" in command("run series.h5 --min-distance 0", status=2)
    with pytest.raises(pcaet.InputError, match=r"start again without resume$"):
        pcaet.reconstruct(small_series(), seed=1, **options)
    with pytest.raises(pcaet.InputError, match=": min_distance must be"):
        pcaet.trace(np.zeros((8, 8, 8)), 0.5, min_distance=0)

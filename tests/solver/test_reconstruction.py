import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import pcaet
from pcaet.solver.descent import Descent, Method, Progress
from specimens import cluster, small_result, small_series


def score(result):
    return pcaet.compare(pcaet.trace(result.potential, result.voxel_size, ["O", "Si"]), cluster())


def assert_all_found(result, position_error=8):
    found = score(result)
    assert (found.found, found.false, found.species) == (100, 0, 100)
    assert found.position_error < position_error


def test_default_settings_find_every_atom():
    result = small_result()
    assert_all_found(result)
    assert result.potential.shape == (56, 48, 56)
    assert result.potential.min() == 0
    assert result.settings["converged"]
    assert len(result.cost) == result.settings["iterations"] < 20
    assert 0.8 < result.cost[-1] / result.settings["noise_cost"] < 1.1


@pytest.mark.parametrize(
    "options",
    [
        {"regularizer": "lasso"},
        {"regularizer": "positivity"},
        {"batch": 4},
        {"shape": (41, 37, 41), "binning": 3},
        {"shape": (36, 48, 71)},
        {"support": "box", "seed": 3},
    ],
    ids=str,
)
def test_other_settings_find_every_atom(options):
    assert_all_found(pcaet.reconstruct(small_series(), **options))


def test_underfocus_and_noiseless_series_work_alike():
    assert_all_found(pcaet.reconstruct(small_series(sign=1)))
    assert_all_found(pcaet.reconstruct(small_series(dose=None)))


def test_the_order_of_the_tilts_in_the_series_does_not_matter():
    series, order = small_series(), np.random.default_rng(0).permutation(30)
    shuffled = dataclasses.replace(
        series, images=series.images[order], tilt_angles=series.tilt_angles[order]
    )
    np.testing.assert_array_equal(
        pcaet.reconstruct(shuffled, device="cpu").potential, small_result().potential
    )


def test_without_a_dose_the_vacuum_and_the_noise_come_from_the_images():
    series = small_series()
    scaled = dataclasses.replace(series, images=series.images * 7.3, dose_per_image=None)
    result, known = pcaet.reconstruct(scaled), small_result().settings
    assert result.settings["vacuum"] == pytest.approx(7.3 * known["vacuum"], rel=0.01)
    assert result.settings["weight"] == pytest.approx(known["weight"], rel=0.05)
    assert_all_found(result)


def test_threads_change_no_bit_and_the_seed_does():
    def run(**options):
        return pcaet.reconstruct(small_series(), iterations=2, device="cpu", **options)

    one, three = run(threads=1), run(threads=3)
    assert one.potential.tobytes() == three.potential.tobytes()
    assert one.cost.tobytes() == three.cost.tobytes()
    assert one.potential.tobytes() != run(seed=1).potential.tobytes()


def test_a_count_of_iterations_is_run_exactly_and_each_reaches_the_callback():
    seen = []
    result = pcaet.reconstruct(
        small_series(),
        iterations=23,
        callback=lambda step: seen.append((step.iteration, step.cost, step.potential)),
    )
    assert [step[:2] for step in seen] == list(enumerate(result.cost, 1))
    assert len(seen) == 23
    np.testing.assert_array_equal(seen[-1][2], result.potential)


def test_the_callback_can_stop_the_solver():
    def stop(step):
        if step.iteration == 2:
            raise StopIteration

    assert len(pcaet.reconstruct(small_series(), iterations=9, callback=stop).cost) == 2


def test_an_initial_volume_is_the_start_and_is_left_alone():
    initial = small_result().potential.copy()
    result = pcaet.reconstruct(small_series(), iterations=1, initial=initial)
    assert result.cost[0] < 0.7 * small_result().cost[0]
    np.testing.assert_array_equal(initial, small_result().potential)


def test_the_potential_stays_inside_its_support():
    z, y, x = np.ogrid[-27.5:28, -23.5:24, -27.5:28]
    assert not small_result().potential[np.broadcast_to(z**2 + x**2 > 28**2, (56, 48, 56))].any()
    ball = z**2 + y**2 + x**2 < 18**2
    result = pcaet.reconstruct(small_series(), support=ball)
    assert not result.potential[~ball].any()
    assert_all_found(result)


def test_a_step_that_is_far_too_long_is_backed_off():
    step = 50 * small_result().settings["step"]
    result = pcaet.reconstruct(small_series(), step=step)
    assert result.settings["final_step"] < step / 40
    assert_all_found(result)


def test_a_cost_that_creeps_up_restarts_the_momentum_before_it_may_stall():
    descent = Descent.__new__(Descent)
    descent.method = Method(patience=24)
    descent.loss = SimpleNamespace(batch=1)
    descent.aligner = None
    descent.progress = Progress(divergent_cost=1e3)
    momenta = []
    for cost in (120, 100, 100.8, 101.6, 102.4):  # no single rise is large
        momenta.append(descent._adapt(cost))
        descent.progress.costs.append(cost)
    assert min(momenta[:-1]) > 0.5
    assert (momenta[-1], descent.progress.step_scale, descent.progress.stalls) == (0, 0.5, 0)


@pytest.mark.parametrize("align", [False, True])
def test_an_initial_volume_whose_images_overflow_is_refused_by_name(align):
    initial = np.full((56, 48, 56), 3e38, np.float32)
    with pytest.raises(pcaet.InputError, match="initial is so large that its images overflow"):
        pcaet.reconstruct(small_series(), initial=initial, align=align, iterations=2)


def test_the_progress_bar_shows_the_cost_and_the_time_left(capsys):
    pcaet.reconstruct(small_series(), iterations=1, progress=True)
    shown = capsys.readouterr().err
    assert "cost" in shown
    assert "left" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 0}, "iterations must be at least 1"),
        ({"shape": (4, 4)}, "shape must be the sizes"),
        ({"binning": 0}, "binning must be at least 1"),
        ({"regularizer": "l2"}, "regularizer must be one of"),
        ({"weight": -1}, "weight must be at least 0"),
        ({"regularizer": "positivity", "weight": 1}, "positivity takes no weight"),
        ({"initial": np.full((4, 4, 4), np.nan)}, "initial holds NaN"),
        ({"initial": np.ones((4, 4, 4)), "shape": (5, 5, 5)}, "initial has shape"),
        ({"support": np.zeros((4, 4, 4))}, "support is zero everywhere"),
        ({"step": 1e12, "iterations": 2}, "every iteration diverged"),
        ({"device": "tpu"}, "device must be one of"),
    ],
)
def test_a_bad_setting_is_refused_by_name(options, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.reconstruct(small_series(), **options)


def test_a_dose_that_the_counts_contradict_is_refused():
    series = dataclasses.replace(small_series(), dose_per_image=100_000)
    with pytest.raises(pcaet.InputError, match="dose_per_image gives"):
        pcaet.reconstruct(series)

"""The report's controls, worked by mouse, keys and fingers in Chromium."""

import base64
import functools
import io
import shutil
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from PIL import Image
from scipy import ndimage

import pcaet
from pcaet.report import _style, write_report
from pcaet.report._structure import species
from specimens import cluster, small_result, small_series

playwright = pytest.importorskip("playwright.sync_api")

BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
SCREENS = {
    "desktop": {"viewport": {"width": 1280, "height": 900}},
    "phone": {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True},
}
FALSE = (-7, 6, 0.25)
MISSING = (6, 6, 0.25)
# The views draw in the frame after an event.
DRAWN = """async (id) => {
  await new Promise(requestAnimationFrame);
  return document.getElementById(id).toDataURL();
}"""


def good_run():
    """With a false tetrahedron, a missing atom and a wrong species, so that every mark shows."""
    series = small_series()
    result = small_result()
    atoms = pcaet.refine(series, pcaet.trace(result.potential, 0.5, ["O", "Si"]))
    unit = atoms[:5]
    unit.symbols = "SiO4"
    corners = np.array([(0, 0, 0), (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    unit.positions = 0.92 * corners + FALSE
    atoms += unit
    truth = cluster() + Atoms("O", [MISSING])
    truth.numbers[0] = 8 + 14 - truth.numbers[0]
    alignment = pcaet.Alignment(
        shifts=np.zeros((30, 2, 2)),
        defocus=series.defocus,
        vacuum=np.full((30, 2), result.settings["vacuum"]),
        angles=np.column_stack([series.tilt_angles, np.zeros((30, 2))]),
        aberrations={},
        misfit=np.ones((30, 2)),
    )
    halves = {"fsc": {"frequency": [0, 1], "correlation": [1, 0.5]}, "resolution": 1.0}
    found = {"truth": truth, "alignment": alignment, "validation": halves}
    return {"result": result, "atoms": atoms, "series": series, **found}


def failed_run():
    """The images have three times the noise that their dose would give."""
    series = small_series()
    noise = np.random.default_rng(0).normal(0, 60, series.images.shape)
    series = replace(series, images=series.images + noise)
    traced = pcaet.trace(small_result().potential, 0.5, ["O", "Si"])
    with pytest.warns(UserWarning, match="do not explain"):
        return {"result": small_result(), "atoms": pcaet.refine(series, traced)}


def projection_run():
    truth = cluster(["Fe", "Pt"], radius=6, spacing=2.8)
    angles = np.arange(-90, 90, 9)
    series = pcaet.simulate(truth, tilt_angles=angles, contrast="projection", dose=3e5)
    run = pcaet.run(series, ["Fe", "Pt"])
    return {"result": run.reconstruction, "atoms": run.atoms, "series": series}


RUNS = {"good": good_run, "failed": failed_run, "projections": projection_run}


class Report:
    """An open page, and a user's hands."""

    def __init__(self, page, kind, run, touch):
        self.page = page
        self.kind = kind
        self.atoms = run["atoms"]
        self.result = run["result"]
        self.touch = touch
        self._session = page.context.new_cdp_session(page)

    def picture(self, view):
        data = base64.b64decode(self.page.evaluate(DRAWN, view).partition(",")[2])
        return np.asarray(Image.open(io.BytesIO(data)))[..., :3].astype(int)

    def shows(self, view, picture):
        return np.array_equal(self.picture(view), picture)

    def press(self, control):
        (control.tap if self.touch else control.click)()

    def button(self, row, name):
        self.press(self.page.locator(row).get_by_role("button", name=name, exact=True))

    def slide_to(self, site, axis):
        """Show the plane nearest to a site, and return its depth."""
        middle = (self.result.potential.shape[2 - axis] - 1) / 2
        plane = round(site[axis] / 0.5 + middle)
        self.page.fill("#slice-depth", str(plane))
        return 0.5 * (plane - middle)

    def _middle(self, view):
        canvas = self.page.locator(f"#{view}")
        canvas.scroll_into_view_if_needed()
        box = canvas.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def _fingers(self, start, end):
        for kind, places in (("touchStart", start), ("touchMove", end), ("touchEnd", [])):
            points = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(places)]
            self._session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            if kind == "touchMove":
                self.page.wait_for_timeout(150)  # or it is a fling, which swallows the next tap

    def drag(self, view, right, down):
        x, y = self._middle(view)
        if self.touch:
            self._fingers([(x, y)], [(x + right, y + down)])
        else:
            self.page.mouse.move(x, y)
            self.page.mouse.down()
            self.page.mouse.move(x + right, y + down)
            self.page.mouse.up()

    def zoom(self, view):
        """By e^0.25, which is one step of the wheel."""
        x, y = self._middle(view)
        if self.touch:
            self._fingers(*([(x - d, y), (x + d, y)] for d in (80, 80 * np.exp(0.25))))
        else:
            self.page.mouse.move(x, y)
            self.page.keyboard.down("Control")
            self.page.mouse.wheel(0, -100)
            self.page.keyboard.up("Control")


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("needs Chromium on the path")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    @functools.cache
    def write(kind):
        run = RUNS[kind]()
        path = tmp_path_factory.mktemp(kind) / "report.html"
        write_report(path, **run)
        shutil.rmtree(path.parent / "figures")
        return run, path

    return write


PAGES = [("good", "desktop"), ("good", "phone"), ("failed", "phone"), ("projections", "desktop")]


@pytest.fixture(scope="module", params=PAGES, ids="-".join)
def report(request, browser, written):
    """Tests share it, so each leaves the controls as it found them."""
    kind, screen = request.param
    run, path = written(kind)
    problems = []
    context = browser.new_context(offline=True, **SCREENS[screen])
    page = context.new_page()
    page.on("pageerror", problems.append)
    page.on("console", problems.append)
    page.on("request", lambda asked: asked.url == path.as_uri() or problems.append(asked.url))
    page.goto(path.as_uri())
    playwright.expect(page.locator("#slice-place")).to_contain_text("z = ", timeout=30_000)
    yield Report(page, kind, run, touch=screen == "phone")
    context.close()
    assert not problems


def coloured(picture, colour):
    """The pixels that have a colour's hue, however dark they are."""
    wanted = np.array(list(bytes.fromhex(colour[1:])))
    length = np.linalg.norm(picture, axis=-1)
    return (length > 70) & (picture @ wanted > 0.99 * length * np.linalg.norm(wanted))


def spread(picture):
    """The rms distance, from the middle, of the pixels that have an atom's colour."""
    marked = np.argwhere(np.ptp(picture, axis=-1) > 40) - len(picture) / 2
    return np.sqrt(np.mean(marked**2))


def test_the_page_fits_the_screen_and_its_links_lead_to_its_sections(report):
    page = report.page
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    sizes = page.evaluate("[...document.images].map((i) => [i.width, i.naturalWidth])")
    assert len(sizes) == {"good": 10, "failed": 5, "projections": 6}[report.kind]
    assert all(shown > 0.5 * natural > 0 for shown, natural in sizes)
    links = page.locator("nav a:visible").all()
    assert len(links) == page.locator("section:visible").count()
    assert len(links) == (8 if report.kind == "good" else 5)
    for link in links:
        report.press(link)
        playwright.expect(page.locator(link.get_attribute("href") + " h2")).to_be_in_viewport()


def test_the_top_says_how_far_to_trust_the_atoms(report):
    warnings = report.page.locator(".warning").all_inner_texts()
    expected = ["The fit has failed"] if report.kind == "failed" else []
    assert [text.partition(":")[0] for text in warnings] == expected
    text = report.page.inner_text("main")
    assert ("Error bar on each axis" in text) == (report.kind != "failed")
    assert ("The images are projections" in text) == (report.kind == "projections")


def test_a_slice_across_each_axis_shows_an_atom_in_its_place_with_its_ring(report):
    page = report.page
    size = np.array(report.result.potential.shape[::-1])
    heavy = report.atoms.positions[report.atoms.numbers == report.atoms.numbers.max()]
    atom = heavy[np.argmax(heavy @ [1, -0.6, 0.3])]  # no mirror image of it is an atom
    for normal, right, up in ((0, 2, 1), (1, 0, 2), (2, 0, 1)):
        page.select_option("#slice-axis", str(normal))
        depth = report.slide_to(atom, normal)
        picture = report.picture("slice")
        assert page.inner_text("#slice-place") == f"{'xyz'[normal]} = {depth:.2f} Å"
        scale = len(picture) / (0.5 * max(size[right], size[up]))
        row, column = len(picture) / 2 + scale * np.array([-atom[up], atom[right]])
        assert picture[int(row), int(column)].min() > 100
        ring = np.argwhere(coloured(picture, _style.PALETTE[1])) + 0.5 - (row, column)
        ring = ring[np.hypot(*ring.T) < scale] / scale
        assert np.hypot(*ring.T).mean() == pytest.approx(0.75, abs=0.05)


def test_each_tick_box_of_the_slice_shows_and_hides_its_marks(report):
    marks = {
        symbol: (colour, min(report.atoms.positions[members], key=np.linalg.norm))
        for (symbol, members), colour in zip(
            species(report.atoms).items(), _style.PALETTE, strict=False
        )
    }
    if report.kind == "good":
        marks |= {
            "□ missing": (_style.MISTAKES["missing"], MISSING),
            "◇ false": (_style.MISTAKES["false"], FALSE),
        }
    key = report.page.locator("#slice-key")
    assert set(key.locator("label").all_inner_texts()) - {"SiO₄"} == set(marks)
    for label, (colour, site) in marks.items():
        report.slide_to(site, 2)
        for shown in (False, True):
            report.press(key.get_by_label(label, exact=True))
            assert coloured(report.picture("slice"), colour).any() == shown, label
    if report.kind == "good":
        plain = report.picture("slice")
        report.press(key.get_by_label("SiO₄"))
        shaded = np.argwhere((report.picture("slice") != plain).any(axis=-1))
        down, right = 28 * (shaded.mean(axis=0) / len(plain) - 0.5)
        np.testing.assert_allclose([right, -down], FALSE[:2], atol=0.2)
        report.press(key.get_by_label("SiO₄"))


def test_the_slice_follows_a_drag(report):
    report.slide_to(report.atoms.positions[report.atoms.numbers.argmin()], 2)
    before = report.picture("slice")
    report.drag("slice", 30, -20)
    moved = report.picture("slice")
    marks = [coloured(picture, _style.PALETTE[0]) for picture in (before, moved)]
    start, end = (np.array(ndimage.center_of_mass(each)) for each in marks)
    np.testing.assert_allclose(end - start, [-20, 30], atol=1.5)
    report.button("#slice-zoom", "reset")
    assert report.shows("slice", before)


@pytest.mark.parametrize("view", ["slice", "model"])
def test_a_view_zooms_by_its_buttons_and_by_gesture(report, view):
    buttons = f"#{view}-zoom"
    before = report.picture(view)
    report.zoom(view)
    assert spread(report.picture(view)) / spread(before) == pytest.approx(np.exp(0.25), rel=0.08)
    if report.touch:
        report.button(buttons, "reset")
    else:
        report.page.dblclick(f"#{view}")
    assert report.shows(view, before)
    report.button(buttons, "Zoom in")
    assert spread(report.picture(view)) > 1.25 * spread(before)
    report.button(buttons, "Zoom out")
    assert report.shows(view, before)


def test_the_model_is_seen_along_each_axis_with_the_atoms_hand(report):
    report.page.fill("#model-cut", "0")
    sites = np.array([*report.atoms.positions, *[MISSING] * (report.kind == "good")])
    sites -= sites.mean(axis=0)
    width = 2.05 * (2 + np.linalg.norm(sites, axis=1).max())
    places = sites[: len(report.atoms)]
    heavy = report.atoms.numbers == report.atoms.numbers.max()
    views = {"x": [(0, 0, -1), (0, 1, 0)], "y": [(1, 0, 0), (0, 0, 1)], "z": [(1, 0, 0), (0, 1, 0)]}
    for name, (right, up) in views.items():
        report.button("#model-along", name)
        picture = report.picture("model")
        nearest = np.argsort(places @ np.cross(right, up))[-4:]
        rows = len(picture) * (0.5 - places[nearest] @ up / width)
        columns = len(picture) * (0.5 + places[nearest] @ right / width)
        red, _, blue = picture[rows.astype(int), columns.astype(int)].T
        assert (np.where(heavy[nearest], blue - red, red - blue) > 40).all()
    report.page.fill("#model-cut", "42")
    report.button("#model-zoom", "reset")


def test_the_model_turns_by_drag_and_keys_and_is_cut_away(report):
    page = report.page
    before = report.picture("model")
    report.drag("model", 30, 0)
    assert not report.shows("model", before)
    report.button("#model-zoom", "reset")
    for there, back in (("ArrowLeft", "ArrowRight"), ("ArrowUp", "ArrowDown")):
        page.press("#model", there)
        assert not report.shows("model", before)
        page.press("#model", back)
        assert report.shows("model", before)
    page.press("#model-cut", "End")
    assert np.ptp(report.picture("model"), axis=-1).max() < 40
    assert page.inner_text("#model-depth") == "100% cut away"
    page.fill("#model-cut", "42")


def test_each_colouring_has_its_key_and_each_class_can_be_hidden(report):
    page = report.page
    page.fill("#model-cut", "0")
    refined = ["thermal width (pm)", "occupancy"]
    names = {
        "good": ["error bar (pm)", *refined, "the truth"],
        "failed": refined,
        "projections": ["error bar (pm)", *refined],
    }[report.kind]
    offered = [f"colour by {name}" for name in ("species", "species probability", *names)]
    assert page.locator("#model-colouring option").all_inner_texts() == offered
    by_species = report.picture("model")
    for label in reversed(offered):
        page.select_option("#model-colouring", label=label)
        picture = report.picture("model")
        assert np.array_equal(picture, by_species) == (label == offered[0])
        boxes = page.locator("#model-key input").all()
        assert page.locator("#model-key .ramp").count() == (not boxes)
        for box in boxes:
            report.press(box)
            assert not report.shows("model", picture)
            picture = report.picture("model")
        if boxes:
            assert np.ptp(picture, axis=-1).max() < 40
    page.select_option("#model-colouring", index=0)
    page.fill("#model-cut", "42")

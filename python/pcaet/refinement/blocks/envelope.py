"""The envelope that damps the images' contrast: the camera's MTF times any image spread."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...models.atoms import absorbs
from ...models.grids import passed_frequency
from ...physics import optics, spectra
from ...runtime.arrays import Floats, Values
from ..estimate import Block, Estimate, Preconditioner
from ..scene import Scene
from ..start import Start

#: Frequencies over Nyquist's between which the envelope's logarithm is linear. They crowd towards
#: zero, where that is 0, and where a scintillator's halo makes it fall fast.
KNOTS = np.array([1, 2, 4, 6, 8, 11, 14, 18, 23, 32]) / 32
# In Å. Added in quadrature to the atoms' first width of 0.08 Å it makes 0.14 Å, which is more than
# a heavy atom vibrates in a solid.
_MOST_VIBRATION = 0.12
# In 1/Å. A solid is nearly uniform below the first peak of its structure factor.
_UNIFORM_BELOW = 0.3


class Envelope(Block):
    """Its logarithm at the `KNOTS`. It takes the place of the MTF."""

    WITH_SCALE = True
    LONGEST_STEP = 0.1
    #: A blur cannot raise the contrast, and 1% of it is as good as none.
    BOUNDS = (np.log(0.01), 0.0)

    @classmethod
    def first(cls, start: Start) -> Self | None:
        """From the stated MTF, or else from the images.

        With a camera that counts, the atoms' widths take up any blur. Heavy atoms' cannot, as their
        absorption follows their width, so they get an envelope if the blur is beyond any vibration.
        What does not fall with the frequency is no blur: it is the absolute scale of the atoms.
        """
        views = start.scene.views
        detector, mtf = views.detector, views.microscope.mtf
        if mtf is not None:
            return cls(np.log(spectra.lookup(mtf, KNOTS).clip(*np.exp(cls.BOUNDS))))
        if not detector.poisson:
            return cls(_ties(start.scene) @ _regressed(start).clip(*cls.BOUNDS))
        heavy = absorbs(views, start.scene.species.numbers, detector.electrons)
        if not heavy and start.scene.species.levels[-1] == 1:
            return None
        nyquist = 0.5 / views.pixel_size
        q = 0.75 * min(passed_frequency(views.microscope, views.pixel_size, 0.1), nyquist)
        low, high = np.interp(np.array([q / 2, q]) / nyquist, KNOTS, _regressed(start))
        fall = (high - low) / (0.75 * q**2)
        named = start.rescale(np.exp(high - fall * q**2))
        blurred = named and heavy and fall < -2 * (np.pi * _MOST_VIBRATION) ** 2
        return cls((fall * (KNOTS * nyquist) ** 2).clip(*cls.BOUNDS)) if blurred else None

    def apply(self, scene: Scene) -> Scene:
        mtf = np.exp(self.values @ _hats(spectra.FREQUENCIES)).tolist()
        microscope = replace(scene.views.microscope, mtf=mtf)
        return replace(scene, views=replace(scene.views, microscope=microscope))

    def gradient(self, at: Estimate) -> Floats:
        by_blur = at.sums.by_blur
        assert by_blur is not None
        radii = 2 * np.hypot(*optics.frequencies(by_blur.shape, (1.0, 1.0)))
        return at.likelihood.scale * _at_knots(radii, by_blur)

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's, damped as if each value were known to a `LONGEST_STEP`.

        Until some sites are held it is 0, or their strengths would trade against its height.
        """
        information = at.likelihood.information
        radii = 2 * at.scene.views.pixel_size * information.frequencies
        ties = _ties(at.declared)
        curvatures = _at_knots(radii, information.of_rings(at.coefficients.terms)) @ ties**2
        variances = at.scene.states.any() / (curvatures + self.LONGEST_STEP**-2)
        return partial(np.matmul, ties * variances @ ties.T)

    def moved(self, step: Floats) -> Self:
        """A long step is shortened as a whole, which keeps the ties."""
        return super().moved(step / max(np.abs(step).max() / self.LONGEST_STEP, 1))

    def findings(self, at: Estimate) -> dict[str, Any]:
        envelope = np.exp(self.values @ _hats(spectra.FREQUENCIES[::2]))
        return {"envelope": envelope, "nyquist": 0.5 / at.scene.views.pixel_size}


def _hats(radii: Floats) -> Floats:
    """``[knot, radius]``: the basis of linear interpolation, at frequencies over Nyquist's."""
    knots = np.append(0, KNOTS)
    return np.array([np.interp(radii, knots, hat) for hat in np.eye(len(knots))[1:]])


def _at_knots(radii: Floats, values: Values) -> Floats:
    """The transpose of that interpolation."""
    return np.asarray(np.einsum("kq,q->k", _hats(radii.ravel()), values.ravel()))


def _ties(scene: Scene) -> Floats:
    """``[knot, unknown]``: makes the values linear up to where a substrate has power.

    Below that, the errors of its sites outweigh its own signal, and would bias the envelope down.
    With a counting camera and no MTF the envelope is a Gaussian, which keeps the absolute scale.
    """
    if scene.views.detector.poisson and scene.views.microscope.mtf is None:
        return np.asarray(KNOTS[:, None] ** 2)
    limit = 2 * scene.views.pixel_size * _UNIFORM_BELOW * scene.species.has_film
    first = np.searchsorted(KNOTS[:-1], limit)
    ties = np.diag(1.0 * (KNOTS[first] < KNOTS))
    ties[: first + 1, first] = KNOTS[: first + 1] / KNOTS[first]
    return ties


def _regressed(start: Start) -> Floats:
    """First values, from the measured contrast M and the contrast P of atoms without a blur.

    About each knot the envelope is the least-squares ratio ``Σ Re(M P*) / Σ |P|²``, over up to 10
    tilts. A smoothing spline through the logarithms bridges the knots that the images hardly show.
    """
    from scipy.fft import rfft2

    views = start.scene.views
    predict = start.predictor(views)
    radii = 2 * spectra.Plane(views.image_shape).q
    cross, power = np.zeros((2, *radii.shape))
    for tilt in range(0, len(views.angles), -(-len(views.angles) // 10)):
        measured = views.detector.contrast(start.series, tilt)
        used = measured.any(axis=(1, 2))
        images = predict(tilt)[used]
        predicted = rfft2(images / images.mean(axis=(1, 2), keepdims=True) - 1, norm="ortho")
        cross += np.sum((rfft2(measured[used], norm="ortho") * predicted.conj()).real, axis=0)
        power += np.sum(np.abs(predicted) ** 2, axis=0)
    power = _at_knots(radii, power) + 1e-30
    ratios = np.maximum(_at_knots(radii, cross) / power, np.exp(Envelope.BOUNDS[0]))
    # No ratio is trusted to better than 2%, as the atoms are only rough.
    precisions = 1 / (1 / (2 * views.detector.electrons * power * ratios**2 + 1e-6) + 0.02**2)
    # The slope may change by about 1 from knot to knot.
    slopes = np.diff(np.eye(len(KNOTS)), axis=0, prepend=0) / np.diff(KNOTS, prepend=0)[:, None]
    bends = np.diff(slopes, axis=0)
    normal = np.diag(precisions) + bends.T @ bends
    return np.linalg.solve(normal, precisions * np.log(ratios))

"""The Fisher information between distant atoms that lie in one plane across the tilt axis.

Every view sees such a plane edge-on, so changes that its atoms share add up in all the images. In a
12 nm specimen they are ten times as stiff as one atom's.

For two atoms it is ``K = O ∫ conj(s_a(q)) s_b(q) exp(2πi q (y_a - y_b)) dq``, where s is the
spectrum of a change's image along the axis, over the noise, and O sums the overlap of their columns
over the views. So a product with K is a few 1D FFTs, and can precondition the steps.
"""

import numpy as np

from ..runtime.arrays import Floats, Values
from .coupling import CELL, NEAR
from .information import Information

# The specimen is cut into up to so many columns in each direction across the axis. What is finer
# is hardly stiffer than one atom.
_COLUMNS = 8
_ITERATIONS = 5  # of conjugate gradients, which at a condition number of 10 leave a tenth

Spectra = Values


class Planes:
    """The coupling on a grid that is fine along the tilt axis and coarse across it.

    It is a Kronecker product: how much two columns overlap in the views, times a convolution.
    """

    def __init__(self, information: Information, positions: Floats) -> None:
        from scipy.fft import next_fast_len, rfftfreq
        from scipy.sparse import csr_array

        beams = information.rotations[:, 2]
        frame = np.linalg.eigh(np.einsum("vi,vj->ij", beams, beams))[1]
        #: The direction that is most nearly at right angles to all the beams.
        self.axis = frame[:, 0]
        local = np.einsum("ai,ij->ja", positions, frame)
        local -= local.min(axis=1, keepdims=True)

        width = max(1.001 * local[1:].max() / _COLUMNS, 2 * NEAR)
        cells = (local[1:] / width).astype(np.intp)
        keys, columns = np.unique(cells[0] * _COLUMNS + cells[1], return_inverse=True)
        across = np.einsum("vi,ij->vj", np.cross(beams, self.axis), frame[:, 1:])
        places = np.einsum("vj,jc->vc", across, np.divmod(keys, _COLUMNS))
        # Two random points of two squares differ by a variance of 1/6 in any direction.
        overlaps = np.exp(-3 * (places[:, :, None] - places[:, None]) ** 2)
        self._overlaps = np.sqrt(3 / np.pi) / width * overlaps.sum(axis=0)

        # The grid is twice as long as the specimen, so that the convolution does not wrap round.
        self._length = next_fast_len(int(2 * (local[0].max() + NEAR) / CELL), real=True)
        #: Along the axis, in 1/Å.
        self.frequencies: Floats = rfftfreq(self._length, CELL)
        # A plane is blurred in a view that leans towards the axis, and by the Ewald sphere.
        q = self.frequencies[:, None]
        leaning = (q * (beams @ self.axis)) ** 2 + (information.wavelength * q**2 / 2) ** 2
        self._coherence = np.exp(-4 * np.pi**2 * local[1:].var(axis=1).mean() * leaning).mean(1)
        below, rest = np.divmod(local[0] / CELL, 1)
        nodes = (columns * self._length + below.astype(np.intp))[:, None] + np.arange(2)
        weights = np.column_stack([1 - rest, rest])
        self._sampling = csr_array(
            (weights.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 2)),
            (len(positions), len(keys) * self._length),
        )

    def coupled(self, spectra: Spectra, changes: Floats) -> Floats:
        """``[site, kind]``: how much the gradients change, with `changes` of that shape.

        `spectra` ``[kind, frequency]`` are the whitened images of each kind of change.
        """
        from scipy.fft import irfft, rfft

        grids = (self._sampling.T @ changes).T.reshape(len(spectra), -1, self._length)
        images = self._overlaps @ np.einsum("kcq,kq->cq", rfft(grids), spectra) * self._coherence
        grids = irfft(spectra.conj()[:, None] * images, self._length)
        return np.asarray(self._sampling @ grids.reshape(len(spectra), -1).T / CELL)

    def own(self, spectra: Spectra) -> Floats:
        """``[kind, kind]``: the part of `coupled` that is due to a site's own change."""
        # Interpolating twice at one place, which lies anywhere between two nodes.
        kept = self._coherence * (2 + np.cos(2 * np.pi * CELL * self.frequencies)) / 3
        sums = (spectra.conj() * kept @ spectra.T).real
        return np.asarray(2 * self.frequencies[1] * self._overlaps[0, 0] * sums)

    def solved(self, spectra: Spectra, scales: Floats, gradients: Floats) -> Floats:
        """``(1 + S K S)⁻¹ g``, for K of `coupled` and the diagonal `scales` ``[site, kind]``."""
        from scipy.sparse.linalg import LinearOperator, cg

        def curved(flat: Floats) -> Floats:
            changes = scales * flat.reshape(scales.shape)
            return flat + (scales * self.coupled(spectra, changes)).ravel()

        operator = LinearOperator((scales.size,) * 2, curved, dtype=float)
        return np.reshape(cg(operator, gradients.ravel(), maxiter=_ITERATIONS)[0], scales.shape)

"""Reconstruct a simulated needle with a torch optimiser, one tilt at each step."""

import torch

import pcaet
import pcaet.torch

MICROSCOPE = pcaet.Microscope(energy=300e3, aperture=19.0)
INTERACTION = MICROSCOPE.interaction
PIXEL_SIZE, BINNING, DEFOCUS = 0.5, 10, (-100.0, -250.0, -450.0)


def images(volume, angle):
    """Intensities [defocus, y, x] of a potential [z, y, x] in V."""
    phases = INTERACTION * PIXEL_SIZE * pcaet.torch.project(volume, angle, BINNING)
    # The defocus counts from the tilt axis, so the last step takes the wave back there.
    spacing = [BINNING * PIXEL_SIZE] * (len(phases) - 1)
    spacing.append((len(volume) - BINNING) * PIXEL_SIZE / 2 - sum(spacing))
    return pcaet.torch.image_intensities(
        phases, microscope=MICROSCOPE, pixel_size=PIXEL_SIZE, spacing=spacing, defocus=DEFOCUS
    )


def make_optimiser(volume):
    """Plain gradient steps, in inverse proportion to the loss's greatest curvature."""
    curvature = 2 * len(DEFOCUS) * len(volume) * (INTERACTION * PIXEL_SIZE) ** 2
    return torch.optim.SGD([volume], lr=1 / curvature)


def step(optimiser, volume, angle, amplitudes, model=images):
    optimiser.zero_grad()
    loss = (model(volume, angle).sqrt() - amplitudes).square().sum()
    loss.backward()
    optimiser.step()
    return loss.item()


def main():
    truth = pcaet.needle(diameter=18, shell=0)
    series = pcaet.simulate(
        truth,
        tilt_angles=range(-90, 90, 6),
        defocus=DEFOCUS,
        microscope=MICROSCOPE,
        image_shape=(64, 64),
        dose=None,
    )
    amplitudes = torch.tensor(series.images).sqrt()
    volume = torch.zeros(64, 64, 64, requires_grad=True)
    optimiser = make_optimiser(volume)
    torch.manual_seed(0)
    for epoch in range(8):
        order = torch.randperm(len(amplitudes)).tolist()
        loss = sum(step(optimiser, volume, series.tilt_angles[t], amplitudes[t]) for t in order)
        with torch.no_grad():
            volume.clamp_(min=0)
        print(f"epoch {epoch}: loss {loss:.4g}")
    score = pcaet.compare(pcaet.trace(volume.detach().numpy(), PIXEL_SIZE, species=["Si"]), truth)
    print(f"found {score.found:.1f}% of the atoms, within {score.position_error:.1f} pm")


if __name__ == "__main__":
    main()

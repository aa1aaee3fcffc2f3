// Tilts a blob, sends a plane wave through it, and checks the exit wave.
#include <cmath>
#include <complex>
#include <cstdio>
#include <pcaet/pcaet.hpp>
#include <vector>

int main() {
  const pcaet::Shape grid{64, 64, 64}, sliced{16, 64, 64}, image{1, 64, 64};
  std::vector<float> volume(grid.size()), phases(sliced.size());
  for (int i = 0; i < grid.size(); ++i) {
    const double z = i / 4096 - 31.5, y = i / 64 % 64 - 31.5, x = i % 64 - 31.5;
    volume[i] = float(0.01 * std::exp(-(x * x + y * y + (z - 20) * (z - 20)) / 18));  // rad
  }

  pcaet::project({volume.data(), grid}, /*angle=*/30, /*factor=*/4, {phases.data(), sliced});
  pcaet::MultislicePlan plan(sliced, /*energy=*/300e3, /*pixel_size=*/0.5, /*spacing=*/{2.0});
  std::vector<std::complex<float>> wave(image.size());
  plan.forward({phases.data(), sliced}, {wave.data(), image});

  // No electron is lost, and the tilt takes the blob from z = 20 to x = 20 sin 30° = 10.
  double intensity = 0, phase = 0, moment = 0;
  for (int i = 0; i < image.size(); ++i) {
    intensity += std::norm(wave[i]) / double(image.size());
    phase += std::arg(wave[i]);
    moment += std::arg(wave[i]) * (i % 64 - 31.5);
  }
  std::printf("mean intensity %.5f, blob at x = %.2f pixels\n", intensity, moment / phase);
  return std::abs(intensity - 1) < 1e-4 && std::abs(moment / phase - 10) < 0.02 ? 0 : 1;
}

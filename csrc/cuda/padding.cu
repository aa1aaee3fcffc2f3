#include "cuda/layout.cuh"
#include "cuda/padding.cuh"

namespace pcaet::cuda {
namespace {

// Copies images into those of another size, times the normalisation of the larger's transform.
__global__ void resize(Grid grid, WaveGrid from, const Wave* in, Wave beyond, WaveGrid to,
                       Wave* out) {
  const Cell at = pixel(grid, false);
  if (at.y >= to.ny || at.x >= to.nx) return;
  const float norm = 1 / float(greater(from.ny * from.nx, to.ny * to.nx));
  const bool inside = at.y < from.ny && at.x < from.nx;
  out[(at.z * to.ny + at.y) * to.nx + at.x] =
      norm * (inside ? in[(at.z * from.ny + at.y) * from.nx + at.x] : beyond);
}

}  // namespace

Padding::Padding(const Queue& queue, const WaveGrid& wave, const WaveGrid& period, Index waves)
    : queue_(queue),
      wave_(wave),
      period_(period),
      waves_(waves),
      image_(queue, waves * wave.ny * wave.nx),
      padded_(queue, waves * period.ny * period.nx),
      by_padded_(queue, waves * period.ny * period.nx),
      short_fft_(queue, wave.ny, wave.nx, waves),
      long_fft_(queue, period.ny, period.nx, waves) {}

void Padding::pad(const Wave* spectrum) const {
  // A transform to another array keeps its input.
  short_fft_.inverse(const_cast<Wave*>(spectrum), image_.get());
  queue_.launch(resize, squares(period_.ny, period_.nx, waves_), kThreads, wave_, image_.get(),
                Wave{1, 0}, period_, padded());
  long_fft_.forward(padded(), padded());
}

void Padding::pull_back(Wave* cotangent) const {
  long_fft_.inverse(by_padded(), by_padded());
  queue_.launch(resize, squares(wave_.ny, wave_.nx, waves_), kThreads, period_, by_padded(),
                Wave{0, 0}, wave_, cotangent);
  short_fft_.forward(cotangent, cotangent);
}

}  // namespace pcaet::cuda

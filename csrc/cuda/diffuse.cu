#include "cuda/diffuse.cuh"
#include "cuda/layout.cuh"

namespace pcaet::cuda {
namespace {

__global__ void sum_planes(Grid grid, ConstStack stack, WaveGrid period, Wave* out) {
  const Cell at = pixel(grid, true);
  if (at.y >= period.ny || at.x >= period.nx) return;
  float sum = 0;
  for (Index z = 0; at.y < stack.ny && at.x < stack.nx && z < stack.nz; ++z) {
    sum += *stack.at(z, at.y, at.x);
  }
  out[at.y * period.nx + at.x] = {sum / float(period.ny * period.nx), 0};
}

__global__ void add_to_planes(Grid grid, WaveGrid period, const Wave* image, Stack stack) {
  const Cell at = pixel(grid, true);
  if (at.y >= stack.ny || at.x >= stack.nx) return;
  *stack.at(at.z, at.y, at.x) += image[at.y * period.nx + at.x].re / float(period.ny * period.nx);
}

}  // namespace

DiffuseSource::DiffuseSource(const Queue& queue, const WaveGrid& period, Index room)
    : queue_(queue),
      period_(period),
      spectrum_(queue, room * period.ny * period.nx),
      by_spectrum_(queue, room * period.ny * period.nx),
      fft_(queue, period.ny, period.nx, room) {}

void DiffuseSource::project(ConstStack attenuation, Index count, Index stride) const {
  for (Index n = 0; n < count; ++n, attenuation.data += stride) {
    queue_.launch(sum_planes, squares(period_.ny, period_.nx), kThreads, attenuation, period_,
                  spectrum() + n * period_.ny * period_.nx);
  }
  fft_.forward(spectrum(), spectrum());
}

void DiffuseSource::add_gradient(Stack by_attenuation, Index count, Index stride) const {
  fft_.inverse(by_spectrum(), by_spectrum());
  for (Index n = 0; n < count; ++n, by_attenuation.data += stride) {
    queue_.launch(add_to_planes, squares(by_attenuation.ny, by_attenuation.nx, by_attenuation.nz),
                  kThreads, period_, by_spectrum() + n * period_.ny * period_.nx, by_attenuation);
  }
}

}  // namespace pcaet::cuda

// Exchanging the axes of a packed stack, which lets the rotation about y turn about the others.
#include "cuda/kernels.cuh"

namespace pcaet::cuda {
namespace {

static_assert(kLanes * kLanes == kThreads);

// y stays in the lanes, so whole rows of lanes move.
__global__ void swap_z_and_x(Grid grid, ConstStack in, Stack out) {
  const Cell cell = grid.cell();
  const Index x = cell.x * kLanes + threadIdx.x / kLanes;
  const Index y = cell.z * kLanes + threadIdx.x % kLanes;
  if (x < out.nx) *out.at(cell.y, y, x) = *in.at(x, y, cell.y);
}

// The input's z or x goes into the lanes, and its y comes out of them, to be z or x. A block turns
// one square of those two axes, through a shared tile so that reads and writes both coalesce.
__global__ void turn_tiles(Grid grid, ConstStack in, bool from_z, bool to_z, Stack out) {
  __shared__ float tile[kLanes][kLanes + 1];
  const Cell cell = grid.cell();
  const unsigned row = threadIdx.x / kLanes, lane = threadIdx.x % kLanes;
  const Index first_y = cell.x * kLanes, first = cell.y * kLanes, third = cell.z;
  const Index i = first + row, y = first_y + row;
  tile[row][lane] =
      i < out.ny ? *in.at(from_z ? i : third, first_y + lane, from_z ? third : i) : 0.0f;
  __syncthreads();
  if (y < in.ny) *out.at(to_z ? y : third, first + lane, to_z ? third : y) = tile[lane][row];
}

}  // namespace

void Kernels::permute(ConstStack in, const int (&order)[3], Stack out) {
  if (order[1] != 1) {
    const bool from_z = order[1] == 0;
    const Grid tiles(in.blocks(), out.blocks(), from_z ? in.nx : in.nz);
    queue_.launch(turn_tiles, tiles, kThreads, in, from_z, order[0] == 1, out);
  } else if (order[0] == 2) {
    const Grid rows(ceil_div(out.nx, kLanes), out.nz, out.blocks());
    queue_.launch(swap_z_and_x, rows, kThreads, in, out);
  } else {
    copy(in, out);
  }
}

}  // namespace pcaet::cuda

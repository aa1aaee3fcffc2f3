// Transposes between the layouts, through a shared tile so that reads and writes both coalesce.
#include "cuda/layout.cuh"

namespace pcaet::cuda {
namespace {

// Columns in a tile. One more is stored, which spreads a column over the banks.
constexpr int kColumns = 64;
constexpr int kTile = kColumns * kLanes;

// The n-th voxel of a tile, in the order in which a plain stack has them.
struct Place {
  __device__ Place(int n, Index x_step)
      : row(x_step == 1 ? n / kColumns : n % kLanes),
        column(x_step == 1 ? n % kColumns : n / kLanes) {}
  int row, column;
};

__global__ void pack_tiles(Grid grid, Exchanged<const float> plain, Index first, Stack packed) {
  __shared__ float tile[kLanes][kColumns + 1];
  const Cell cell = grid.cell();
  const Index left = cell.x * kColumns, top = cell.y * kLanes;
  for (int n = threadIdx.x; n < kTile; n += kThreads) {
    const Place place(n, plain.x_step);
    const Index y = top + place.row, x = left + place.column;
    tile[place.row][place.column] =
        y < packed.ny && x < packed.nx ? *plain.at(cell.z, first + y, x) : 0.0f;
  }
  __syncthreads();
  float* out = packed.at(cell.z, top, left);
  for (int n = threadIdx.x; n < kTile && left + n / kLanes < packed.nx; n += kThreads) {
    out[n] = tile[n % kLanes][n / kLanes];
  }
}

__global__ void unpack_tiles(Grid grid, ConstStack packed, Index first, Exchanged<float> plain) {
  __shared__ float tile[kLanes][kColumns + 1];
  const Cell cell = grid.cell();
  const Index left = cell.x * kColumns, top = cell.y * kLanes;
  const float* in = packed.at(cell.z, top, left);
  for (int n = threadIdx.x; n < kTile && left + n / kLanes < packed.nx; n += kThreads) {
    tile[n % kLanes][n / kLanes] = in[n];
  }
  __syncthreads();
  for (int n = threadIdx.x; n < kTile; n += kThreads) {
    const Place place(n, plain.x_step);
    const Index y = top + place.row, x = left + place.column;
    if (y < packed.ny && x < packed.nx) {
      *plain.at(cell.z, first + y, x) = tile[place.row][place.column];
    }
  }
}

__global__ void clear_lanes(Index count, float* block, Index first_lane) {
  const Index i = element();
  if (i < count && i % kLanes >= first_lane) block[i] = 0;
}

Grid tiles(ConstStack packed) {
  return Grid(ceil_div(packed.nx, kColumns), packed.blocks(), packed.nz);
}

}  // namespace

void pack(const Queue& queue, Exchanged<const float> plain, Index first, Stack packed) {
  queue.launch(pack_tiles, tiles(packed), kThreads, plain, first, packed);
}

void unpack(const Queue& queue, ConstStack packed, Index first, Exchanged<float> plain) {
  queue.launch(unpack_tiles, tiles(packed), kThreads, packed, first, plain);
}

void clear_padding(const Queue& queue, Stack stack) {
  const Index used = stack.ny % kLanes;
  if (!stack.packed || used == 0) return;
  queue.launch_each(clear_lanes, stack.nz * stack.nx * kLanes, stack.at(0, stack.ny - used, 0),
                    used);
}

}  // namespace pcaet::cuda

// The proximal operator of isotropic total variation, by fast gradient projection.
//
// One kernel is a whole iteration: from the last two dual iterates it forms their extrapolation
// and the estimate, neither of which is stored, and writes the next iterate. That needs the two
// before only one plane away, so the iterations cross the volume together, kAdvance planes at a
// time and each one plane behind the one before. The three iterates then exist only for a ring of
// planes, and nothing is computed twice. The result is written behind them all, so it may replace
// the data.
#include "common/momentum.hpp"
#include "cuda/kernels.cuh"
#include "cuda/layout.cuh"

namespace pcaet::cuda {
namespace {

// More planes to a launch mean fewer launches and a larger ring.
constexpr Index kAdvance = 32;
// One more warp computes the estimate in the row and the column beyond a block's square.
constexpr int kWithHalo = kThreads + 2 * kLanes;

// Three iterates, of three fields each.
constexpr Index kFields = 9;

Index ring_planes(Index nz, Index iterations) { return lesser(kAdvance + iterations + 1, nz); }

// One iteration over some planes. An iterate is three fields (z, y, x) of the ring's shape.
struct Pass {
  ConstStack data;
  ConstStack ring;            // the first field of the first iterate, in the layout of the data
  const float *now, *before;  // null in the first iteration, where they are zero
  float momentum, floor;
  Range planes;
};

// The extrapolated dual field and the estimate at one voxel.
struct Point {
  float rz, ry, rx, u;
};

// Walks along z at one (y, x), from the first plane of a pass.
class Walker {
 public:
  __device__ Walker(const Pass& pass, Index y, Index x)
      : pass_(pass),
        stride_(pass.data.at(1, 0, 0) - pass.data.data),
        field_(pass.ring.size()),
        slot_(pass.planes.begin % pass.ring.nz),
        data_(pass.data.at(pass.planes.begin, y, x)),
        here_(pass.ring.at(0, y, x) - pass.ring.data),
        back_y_(y > 0 ? pass.ring.at(0, y, x) - pass.ring.at(0, y - 1, x) : 0),
        back_x_(x == 0             ? 0
                : pass.ring.packed ? kLanes
                                   : 1) {}

  // Where this voxel lies in a field.
  __device__ Index offset() const { return slot_ * stride_ + here_; }

  __device__ Point first() const {
    const Index below = (slot_ ? slot_ : pass_.ring.nz) - 1;
    return sample(pass_.planes.begin > 0 ? ahead(below * stride_ + here_) : 0.0f);
  }
  __device__ Point next(const Point& below) {
    slot_ = slot_ + 1 == pass_.ring.nz ? 0 : slot_ + 1;
    data_ += stride_;
    return sample(below.rz);
  }

 private:
  __device__ float ahead(Index i) const {
    if (!pass_.now) return 0;
    const float now = pass_.now[i];
    return now + pass_.momentum * (now - pass_.before[i]);
  }

  __device__ Point sample(float rz_below) const {
    const Index z = offset(), y = z + field_, x = y + field_;
    const float rz = ahead(z), ry = ahead(y), rx = ahead(x);
    const float divergence = (rz - rz_below) + (ry - (back_y_ ? ahead(y - back_y_) : 0.0f)) +
                             (rx - (back_x_ ? ahead(x - back_x_) : 0.0f));
    return {rz, ry, rx, fmaxf(*data_ + divergence, pass_.floor)};
  }

  const Pass& pass_;
  Index stride_, field_, slot_;
  const float* data_;
  Index here_, back_y_, back_x_;  // the steps back are zero at the near faces
};

// This thread's place in its square, with consecutive threads on consecutive addresses.
struct Place {
  int row, column;

  __device__ explicit Place(bool packed) {
    const int t = threadIdx.x, fast = t % kLanes, slow = t / kLanes;
    const bool along_y = t < kThreads ? packed : slow > kLanes;
    const int across = min(slow, int(kLanes));
    row = along_y ? fast : across;
    column = along_y ? across : fast;
  }
};

__global__ void __launch_bounds__(kWithHalo)
    iterate(Grid grid, Pass pass, float weight, float* iterate_out) {
  // Planes alternate between two tiles, so one barrier a plane is enough.
  __shared__ float tiles[2][kLanes + 1][kLanes + 1];
  const Cell cell = grid.cell();
  const ConstStack data = pass.data;
  const Place place(data.packed);
  const Index y = cell.y * kLanes + place.row, x = cell.x * kLanes + place.column;
  const bool exists = y < data.ny && x < data.nx;
  Walker walker(pass, exists ? y : 0, exists ? x : 0);
  Point point = exists ? walker.first() : Point{};

  for (Index z = pass.planes.begin; z < pass.planes.end; ++z) {
    auto& tile = tiles[z % 2];
    tile[place.row][place.column] = point.u;
    const Index offset = walker.offset();
    // At the far faces a voxel is its own neighbour, which makes the difference zero.
    const Point above = exists && z + 1 < data.nz ? walker.next(point) : point;
    __syncthreads();
    if (exists && threadIdx.x < kThreads) {
      const float next_y = y + 1 < data.ny ? tile[place.row + 1][place.column] : point.u;
      const float next_x = x + 1 < data.nx ? tile[place.row][place.column + 1] : point.u;
      const float pz = point.rz + kDualStep * (above.u - point.u);
      const float py = point.ry + kDualStep * (next_y - point.u);
      const float px = point.rx + kDualStep * (next_x - point.u);
      const float square = fminf(fmaxf(pz * pz + py * py + px * px, 1e-37f), 3e38f);
      const float shrink = fminf(weight * rsqrtf(square), 1.0f);
      iterate_out[offset] = shrink * pz;
      iterate_out[offset + pass.ring.size()] = shrink * py;
      iterate_out[offset + 2 * pass.ring.size()] = shrink * px;
    }
    point = above;
  }
}

__global__ void write_estimate(Grid grid, Pass pass, Stack out) {
  const Cell cell = grid.cell();
  const Place place(pass.data.packed);
  const Index y = cell.y * kLanes + place.row, x = cell.x * kLanes + place.column;
  if (y >= out.ny || x >= out.nx) return;
  Walker walker(pass, y, x);
  Point point = walker.first();
  for (Index z = pass.planes.begin; z < pass.planes.end; ++z) {
    *out.at(z, y, x) = point.u;
    if (z + 1 < pass.planes.end) point = walker.next(point);
  }
}

}  // namespace

void Kernels::prox_tv(ConstStack in, float weight, Index iterations, bool nonnegative, Stack out) {
  const std::vector<float> momenta = dual_momenta(iterations);
  ConstStack ring{nullptr, ring_planes(in.nz, iterations), in.ny, in.nx, in.packed};
  const Buffer<float> duals(queue_, kFields * ring.size());
  ring.data = duals.get();
  const auto dual = [&](Index k) {
    return k < 1 ? nullptr : duals.get() + k % 3 * 3 * ring.size();
  };
  const Grid grid = squares(in.ny, in.nx);
  const float floor = nonnegative ? 0.0f : -INFINITY;

  // Pass k (from 1) starts at plane front - k. The one after the last iteration writes the result.
  for (Index front = 0; front <= in.nz + iterations; front += kAdvance) {
    if (poll) poll();  // launches hold the host up once the device's queue is full
    for (Index k = greater(front - in.nz + 1, 1); k <= iterations + 1; ++k) {
      const Range planes{greater(front - k, 0), lesser(front + kAdvance - k, in.nz)};
      if (planes.end <= 0) break;
      const float momentum = k > 1 ? momenta[std::size_t(k - 2)] : 0.0f;
      // Without momentum the iterate before is not needed, and may not exist.
      const Pass pass{in,       ring,  dual(k - 1), dual(momentum == 0 ? k - 1 : k - 2),
                      momentum, floor, planes};
      if (k <= iterations) {
        queue_.launch(iterate, grid, kWithHalo, pass, weight, dual(k));
      } else {
        queue_.launch(write_estimate, grid, kThreads, pass, out);
      }
    }
  }
  clear_padding(queue_, out);
}

double Kernels::tv_bytes(Index nz, Index ny, Index nx, Index iterations) const {
  const double plane = double(round_up(ny, kLanes)) * double(nx) * sizeof(float);
  return double(kFields * ring_planes(nz, iterations)) * plane;
}

}  // namespace pcaet::cuda

// Three-shear rotation fused with binning, and its transpose. See common/shear.hpp for A and B.
//
// Both directions are the same gather: a pass along z, one along x and one along z, with the
// shifts transposed and taken in reverse for the adjoint. A block owns a few columns of the output
// for 16 rows of y, and walks down them in bands. In each band the first pass goes from global
// memory to a shared tile, the second from the tile to registers, and the third from those to the
// output. No rotated volume exists, and each output has one writer.
#include "cuda/kernels.cuh"
#include "cuda/layout.cuh"

namespace pcaet::cuda {
namespace {

// Two lanes of y to a thread, with one set of weights. Four would take twice the registers, and so
// halve the threads that a multiprocessor holds.
struct alignas(8) Pair {
  float lane[2];
};
constexpr int kPairs = kLanes / 2;
constexpr int kSweepThreads = 512;
// Two blocks share a multiprocessor, so that one computes while the other waits at a barrier. That
// allows 64 registers, which before Turing's uniform registers are too few.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 750
constexpr int kSweepBlocks = 1;
#else
constexpr int kSweepBlocks = 2;
#endif

// Taller bands read fewer source rows twice, but need more registers and a wider margin.
constexpr int kRows = 8;
constexpr int kAhead = 2;  // voxels that the adjoint loads at once; more would spill registers
constexpr int kColumns = kSweepThreads / kPairs;  // of the tile
constexpr int kSkew = 5;  // of a band at 45 degrees: (kRows - 1) / √2, rounded up
static_assert(2 * kSkew * kSkew > (kRows - 1) * (kRows - 1));
constexpr int kOwned = kColumns - kSkew - (kSincTaps - 1);  // columns of the output
// Output rows to a block. Fewer make more blocks, but each spends up to 27 rows getting started.
constexpr Index kChunk = 160;
// Blocks of y that are packed at a time when a stack is plain.
constexpr Index kStaged = 8;
// The same for line integrals, whose one slice makes fewer blocks of threads for each.
constexpr Index kViewBlocks = 32;

__device__ inline void add(Pair& sum, float weight, const Pair value) {
#pragma unroll
  for (int k = 0; k < 2; ++k) sum.lane[k] += weight * value.lane[k];
}

// The shift of one column or row, and for a column the rows that exist.
struct alignas(16) Line {
  float weight[kSincTaps];
  int first, begin, end;
};

// The volume after its quarter turns, or the slices with each repeated `factor` times.
template <class T>
struct Side {
  T* data;
  Index origin, row_stride, column_stride, block_stride;  // in pairs
  int rows, columns, factor;
  const Line* lines;

  __device__ T* column(Index block, int j, int pair) const {
    return data + (origin + block * block_stride + j * column_stride + pair);
  }
};

// The x shifts. Rows beyond the table hold nothing that reaches the output.
struct Middle {
  const Line* lines;
  int margin, count;

  __device__ const Line& operator[](int row) const {
    return lines[min(max(row + margin, 0), count - 1)];
  }
};

// Fills the tables of the volume's columns, the middle rows and the slices' columns, in that order.
template <int Taps>
__global__ void tabulate(Index count, ShearGeometry geometry, Index margin, bool transposed,
                         Line* lines) {
  const Index n = element(), row = n - geometry.columns - margin;
  const Index column = row - geometry.rows - margin;
  if (n >= count) return;
  const bool of_volume = n < geometry.columns;
  const Shift<Taps> shift = make_shift<Taps>(of_volume    ? geometry.first_shift(n)
                                             : column < 0 ? geometry.second_shift(row)
                                                          : geometry.third_shift(column));
  const Range rows = of_volume ? geometry.support(n) : Range{0, geometry.depth};
  Line line{{},
            int(transposed ? -shift.first - (Taps - 1) : shift.first),
            int(rows.begin),
            int(rows.end)};
#pragma unroll
  for (int k = 0; k < Taps; ++k) {
    line.weight[k] = transposed ? shift.weight[Taps - 1 - k] : shift.weight[k];
  }
  lines[n] = line;
}

// The first pass: adds kRows rows of column j from row `band` to `out`, reading each input once.
template <int Taps, bool Adjoint>
__device__ inline void feed(const Side<const Pair>& from, Index block, int j, int pair, int band,
                            Pair (&out)[kRows]) {
  const Line line = from.lines[j];
  const int top = band + line.first, factor = Adjoint ? from.factor : 1;
  const int start = max(top, line.begin);
  const Pair* in = from.column(block, j, pair) + start / factor * from.row_stride;
  int repeats = start % factor;
#pragma unroll
  for (int n = 0; n < kRows + Taps - 1; ++n) {
    Pair value{};
    if (top + n >= line.begin && top + n < line.end) {
      value = *in;
      if (!Adjoint || ++repeats == factor) in += from.row_stride, repeats = 0;
    }
#pragma unroll
    for (int k = 0; k < Taps; ++k) {
      if (n - k >= 0 && n - k < kRows) add(out[n - k], line.weight[k], value);
    }
  }
}

// Sums the rows of one column, which arrive in order, into its slices.
struct Binner {
  Pair* out;
  Pair sum;
  int filled;

  __device__ void put(const Side<Pair>& to, const Pair value, bool last) {
    add(sum, 1.0f, value);
    if (++filled < to.factor && !last) return;
    *out = sum;
    out += to.row_stride, sum = {}, filled = 0;
  }
};

// A bit for each row of a band from `begin` up to `end`. It takes fewer registers than the bounds.
__device__ inline unsigned rows_between(int begin, int end) {
  return ((1u << min(max(end, 0), kRows)) - 1) & ~((1u << min(max(begin, 0), kRows)) - 1);
}

struct Update {
  float scale;
  bool accumulate;
};

// The grid is (columns / kOwned, rows / chunk, blocks of y). A chunk is a whole number of bins.
template <int Taps, bool Adjoint>
__global__ void __launch_bounds__(kSweepThreads, kSweepBlocks)
    sweep(Grid grid, Side<const Pair> from, Middle middle, Side<Pair> to, int chunk,
          Update update) {
  __shared__ Pair tile[kRows][kColumns][kPairs];
  const Cell cell = grid.cell();
  const int pair = threadIdx.x % kPairs, c = threadIdx.x / kPairs;
  const int left = int(cell.x) * kOwned, right = min(left + kOwned, to.columns) - 1;
  const int top = int(cell.y) * chunk, bottom = min(top + chunk, to.rows);
  const int own = min(left + c, right);
  Pair* const column = to.column(cell.z, own, pair);
  Binner binner{column + top / to.factor * to.row_stride, {}, 0};
  // The second pass's rows: the end of the band before, then this band.
  Pair recent[Taps - 1 + kRows] = {};

  // Shifts are monotonic, so the ends of a run of lines bound them all.
  const int first_left = to.lines[left].first, first_right = to.lines[right].first;
  const int end = bottom + max(first_left, first_right) + Taps - 1;
  for (int band = top + min(first_left, first_right); band < end; band += kRows) {
    const int low = min(middle[band].first, middle[band + kRows - 1].first), j = left + low + c;
    Pair values[kRows] = {};
    if (j >= 0 && j < from.columns) feed<Taps, Adjoint>(from, cell.z, j, pair, band, values);
#pragma unroll
    for (int h = 0; h < kRows; ++h) tile[h][c][pair] = values[h];
    __syncthreads();

    if (left + c <= right) {
      const Line line = to.lines[own];  // read anew, to leave the registers to the first pass
      const int row = band - line.first - (Taps - 1);
      const unsigned owned_rows = rows_between(top - row, bottom - row);
      const unsigned live_rows = owned_rows & rows_between(line.begin - row, line.end - row);
      const auto owned = [&](int h) { return owned_rows >> h & 1; };
      const auto exists = [&](int h) { return live_rows >> h & 1; };
      Pair voxels[kRows] = {};
#pragma unroll
      for (int h = 0; h < kRows; ++h) {
        // Several voxels are loaded before any is stored, so that the loads overlap.
#pragma unroll
        for (int n = h; n < h + kAhead; ++n) {
          if (Adjoint && h % kAhead == 0 && update.accumulate && exists(n)) {
            voxels[n] = column[(row + n) * to.row_stride];
          }
        }
        const Line across = middle[band + h];
        Pair value{};
        recent[Taps - 1 + h] = {};
#pragma unroll
        for (int k = 0; k < Taps; ++k) {
          add(recent[Taps - 1 + h], across.weight[k], tile[h][c + across.first - low + k][pair]);
        }
#pragma unroll
        for (int k = 0; k < Taps; ++k) add(value, line.weight[k], recent[h + k]);
        if (!owned(h)) continue;
        if constexpr (Adjoint) {
          if (exists(h)) add(voxels[h], update.scale, value);
          if (exists(h) || !update.accumulate) column[(row + h) * to.row_stride] = voxels[h];
        } else {
          binner.put(to, value, row + h + 1 == bottom);
        }
      }
#pragma unroll
      for (int k = 0; k < Taps - 1; ++k) recent[k] = recent[kRows + k];
    }
    __syncthreads();
  }
}

// One projection: queues its tables, and then sweeps over packed stacks.
class Projector {
 public:
  Projector(const Queue& queue, Buffer<std::byte>& scratch, ConstStack volume,
            const Rotation& rotation, Index width, bool adjoint)
      : queue_(queue),
        geometry_(volume.nz, volume.nx, rotation, width),
        factor_(rotation.factor),
        linear_(rotation.taps == kLinearTaps),
        adjoint_(adjoint) {
    const Index longest = greater(volume.nz, volume.nx);
    // Rows and columns are counted in 32 bits, and offsets in 64.
    if (greater(longest, greater(width, rotation.depth)) >= Index(1) << 28) {
      throw std::length_error("an axis is too long for the CUDA projection");
    }
    // The first shear moves a column by up to tan(22.5°) of half the width.
    margin_ = longest / 4 + kSincTaps + 2;
    // The same at every angle, so the scratch is allocated once.
    const Index count = volume.nz + volume.nx + 2 * margin_ + width;
    lines_ = reinterpret_cast<Line*>(scratch.reserve(queue, count * Index(sizeof(Line))));
    queue.launch_each(linear_ ? tabulate<kLinearTaps> : tabulate<kSincTaps>, count, geometry_,
                      margin_, adjoint, lines_);
  }

  void run(ConstStack in, Stack out, Update update) const {
    const auto from = adjoint_ ? slices<const Pair>(in) : volume<const Pair>(in);
    const auto to = adjoint_ ? volume<Pair>(out) : slices<Pair>(out);
    const Middle middle{lines_ + geometry_.columns, int(margin_),
                        int(geometry_.rows + 2 * margin_)};
    const Index chunk = round_up(kChunk, to.factor);
    const Grid grid(ceil_div(to.columns, kOwned), ceil_div(to.rows, chunk), out.blocks());
    const auto forward = linear_ ? sweep<kLinearTaps, false> : sweep<kSincTaps, false>;
    const auto adjoint = linear_ ? sweep<kLinearTaps, true> : sweep<kSincTaps, true>;
    queue_.launch(adjoint_ ? adjoint : forward, grid, kSweepThreads, from, middle, to, int(chunk),
                  update);
  }

 private:
  template <class Q, class T>
  static Q* pairs(BasicStack<T> stack) {
    if (reinterpret_cast<std::uintptr_t>(stack.data) % alignof(Pair)) {
      throw std::invalid_argument("a packed stack must be aligned to 8 bytes");
    }
    return reinterpret_cast<Q*>(stack.data);
  }

  template <class Q, class T>
  Side<Q> volume(BasicStack<T> stack) const {
    const auto offset = [&](Index i, Index j) {
      return (geometry_.volume_z(i, j) * stack.nx + geometry_.volume_x(i, j)) * kPairs;
    };
    const Index origin = offset(0, 0), block = stack.nz * stack.nx * kPairs;
    return {pairs<Q>(stack),        origin, offset(1, 0) - origin,
            offset(0, 1) - origin,  block,  int(geometry_.rows),
            int(geometry_.columns), 1,      lines_};
  }

  template <class Q, class T>
  Side<Q> slices(BasicStack<T> stack) const {
    const Index row = stack.nx * kPairs, before = geometry_.columns + geometry_.rows + 2 * margin_;
    return {pairs<Q>(stack),
            0,
            row,
            kPairs,
            stack.nz * row,
            int(geometry_.depth),
            int(stack.nx),
            int(factor_),
            lines_ + before};
  }

  const Queue& queue_;
  ShearGeometry geometry_;
  Index factor_, margin_;
  bool linear_, adjoint_;
  Line* lines_;
};

// Runs the projector, on a few blocks of y at a time where a plain stack has to be packed first.
void run_staged(const Queue& queue, const Projector& projector, Exchanged<const float> in,
                Exchanged<float> out, Update update) {
  if (in.packed && out.packed) return projector.run(in, out, update);
  const Index rows = lesser(kStaged, in.blocks()) * kLanes;
  const Buffer<float> staged_in(queue, in.packed ? 0 : in.nz * rows * in.nx);
  const Buffer<float> staged_out(queue, out.packed ? 0 : out.nz * rows * out.nx);
  for (Index y = 0; y < in.ny; y += rows) {
    const Index ny = lesser(rows, in.ny - y);
    const ConstStack from{in.packed ? in.at(0, y, 0) : staged_in.get(), in.nz, ny, in.nx, true};
    const Stack to{out.packed ? out.at(0, y, 0) : staged_out.get(), out.nz, ny, out.nx, true};
    if (!in.packed) pack(queue, in, y, {staged_in.get(), in.nz, ny, in.nx, true});
    if (!out.packed && update.accumulate) pack(queue, out, y, to);
    projector.run(from, to, update);
    if (!out.packed) unpack(queue, to, y, out);
  }
}

// The line integrals of all the views, or their transpose. A few blocks of y are packed at a time,
// and serve every view.
void run_views(const Queue& queue, Buffer<std::byte>& scratch, ConstStack in, const double* angles,
               int taps, Stack out, bool adjoint) {
  const ConstStack volume = adjoint ? ConstStack(out) : in, images = adjoint ? in : ConstStack(out);
  const Index depth = Index(std::hypot(double(volume.nz), double(volume.nx))) + 4 * kSincTaps;
  const Index rows = lesser(kViewBlocks, in.blocks()) * kLanes;
  const Buffer<float> voxels(queue, volume.nz * rows * volume.nx), pixels(queue, rows * images.nx);
  for (Index y = 0; y < in.ny; y += rows) {
    const Index ny = lesser(rows, in.ny - y);
    const Stack part{voxels.get(), volume.nz, ny, volume.nx, true};
    const Stack image{pixels.get(), 1, ny, images.nx, true};
    if (!adjoint) pack(queue, in, y, part);
    for (Index k = 0; k < images.nz; ++k) {
      const Rotation rotation{angles[k], taps, depth, depth, HUGE_VAL};
      const Projector projector(queue, scratch, volume, rotation, images.nx, adjoint);
      if (adjoint) {
        pack(queue, ConstStack{in.at(k, 0, 0), 1, in.ny, in.nx, false}, y, image);
        projector.run(image, part, {1.0f, k > 0});
      } else {
        projector.run(part, image, {1.0f, false});
        unpack(queue, image, y, Stack{out.at(k, 0, 0), 1, out.ny, out.nx, false});
      }
    }
    if (adjoint) unpack(queue, part, y, out);
  }
}

}  // namespace

void Kernels::line_integrals(ConstStack volume, const double* angles, int taps, Stack images) {
  const std::lock_guard<std::mutex> lock(mutex_);
  const DeviceScope scope(queue_.client().device);
  run_views(queue_, scratch_, volume, angles, taps, images, false);
}

void Kernels::line_integrals_adjoint(ConstStack images, const double* angles, int taps,
                                     Stack volume) {
  const std::lock_guard<std::mutex> lock(mutex_);
  const DeviceScope scope(queue_.client().device);
  run_views(queue_, scratch_, images, angles, taps, volume, true);
}

void Kernels::project(ConstStack volume, const Rotation& rotation, Stack slices) {
  const std::lock_guard<std::mutex> lock(mutex_);
  const DeviceScope scope(queue_.client().device);
  const Exchanged<const float> in(volume, rotation.axis);
  const Exchanged<float> out(slices, rotation.axis);
  const Projector projector(queue_, scratch_, in, rotation, out.nx, false);
  run_staged(queue_, projector, in, out, {1.0f, false});
}

void Kernels::project_adjoint(ConstStack slices, const Rotation& rotation, float scale,
                              bool accumulate, Stack volume) {
  const std::lock_guard<std::mutex> lock(mutex_);
  const DeviceScope scope(queue_.client().device);
  const Exchanged<const float> in(slices, rotation.axis);
  const Exchanged<float> out(volume, rotation.axis);
  const Projector projector(queue_, scratch_, out, rotation, in.nx, true);
  run_staged(queue_, projector, in, out, {scale, accumulate});
}

}  // namespace pcaet::cuda

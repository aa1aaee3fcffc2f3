// The proximal operator of isotropic total variation, by fast gradient projection.
//
// An iteration at one row needs only the previous iteration at the next row and the next plane, so
// all iterations run together as a wavefront, each one plane and one row behind the one before, in
// place (time skewing). The dual fields then exist only for a ring of planes, and the volume is
// read and written once. Threads take bands of y, widened by one row per iteration so that they
// never meet; rows computed twice come out the same. If y is short they take slabs of z likewise.
#include <algorithm>

#include "common/momentum.hpp"
#include "cpu/buffer.hpp"
#include "cpu/kernels.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// Planes by which the wavefront advances in one sweep over y. More send the ring through the memory
// less often, but make it larger.
constexpr Index kAdvance = 8;
// The planes and rows of a tile, which goes through all the iterations in the second-level cache.
constexpr Index kTilePlanes = 4, kTileRows = 4;
static_assert(kWidth % kTileRows == 0);
// Cells ahead at which a row is prefetched.
constexpr Index kAhead = 8;

// The state of kWidth voxels along x: the dual iterate p, its extrapolation r, and the estimate u.
struct Cell {
  Vec u, data, rz, ry, rx, pz, py, px;
};

struct Problem {
  Exchanged<const float> in;
  Exchanged<float> out;
  Range written;  // the planes
  float weight, floor;
  const std::vector<float>& momenta;
  Index advance;
};

// The planes of a sweep, which writes only those that all the bands have read. So `out` may be
// `in`.
Index advance_for(Index iterations) { return lesser(kAdvance, iterations); }

// Each thread's own rows. A band narrower than its two margins would cost more than it saves.
std::vector<Range> own_rows(Index ny, Index iterations, int threads) {
  const Index count = greater(lesser(threads, ny / (2 * round_up(iterations, kLanes))), 1);
  const auto edge = [&](Index b) { return lesser(ceil_div(ny, kLanes) * b / count * kLanes, ny); };
  std::vector<Range> rows;
  for (Index b = 0; b < count; ++b) rows.push_back({edge(b), edge(b + 1)});
  return rows;
}

// The cells that a band holds.
struct Ring {
  Ring(Index nz, Index ny, Index nx, Index iterations, Range own)
      : held{greater(own.begin - round_up(iterations, kLanes), 0),
             lesser(own.end + round_up(iterations, kLanes), ny)},
        planes(lesser(iterations + advance_for(iterations) + 1, nz)),
        // Odd, so that neighbours fall in different sets of the caches.
        rows((held.end - held.begin) | 1),
        row_size(ceil_div(nx, kWidth) | 1) {}

  Range held;
  Index planes, rows, row_size;
};

class Band {
 public:
  Band(const Problem& problem, Range own, const Ring& ring)
      : problem_(problem),
        iterations_(Index(problem.momenta.size())),
        own_(own),
        held_(ring.held),
        planes_(ring.planes),
        cells_(ceil_div(problem.in.nx, kWidth)),
        row_size_(ring.row_size),
        plane_size_(ring.rows * row_size_),
        ring_(planes_ * plane_size_ + row_size_ + kAhead),
        zeros_(ring_.get() + planes_ * plane_size_),
        rows_(kWidth * cells_ * kWidth) {
    std::fill_n(zeros_, row_size_, Cell{});
  }

  // Iteration k (from 1) does the planes from front - k on; "iteration 0" reads the input.
  void sweep(Index front) const {
    const Index nz = problem_.in.nz, last = front + problem_.advance;
    // Only the iterations after `finished`, up to `started`, are within the volume now.
    const Index finished = greater(front - nz, 0), started = lesser(iterations_, last);
    Index written = own_.begin;
    for (Index wave = held_.begin + finished / kWidth * kWidth; wave < held_.end + started;
         wave += kTileRows) {
      if (wave < held_.end && wave % kWidth == 0) {
        for (Index z = front; z < lesser(last, nz); ++z) read(z, wave);
      }
      for (Index first = front; first < last; first += kTilePlanes) {
        const Index first_k = greater(wave - held_.end, finished) + 1;
        for (Index k = first_k; k <= lesser(started, wave + kTileRows - held_.begin); ++k) {
          iterate(k, {first - k, lesser(first + kTilePlanes, last) - k},
                  {wave - k, wave + kTileRows - k});
        }
      }
      const Index done = wave + kTileRows - iterations_;
      for (; written < own_.end && lesser(written + kWidth, own_.end) <= done; written += kWidth) {
        const auto [begin, end] = problem_.written;
        for (Index z = greater(front - iterations_, begin); z < lesser(last - iterations_, end);
             ++z) {
          write(z, written);
        }
      }
    }
  }

 private:
  Cell* row(Index z, Index y) const {
    return ring_.get() + z % planes_ * plane_size_ + (y - held_.begin) * row_size_;
  }

  // Starts kWidth rows from y. The first iteration takes the dual fields as zero without reading.
  void read(Index z, Index y) const {
    const Exchanged<const float>& in = problem_.in;
    const Index count = lesser(kWidth, held_.end - y), nx = in.nx;
    const Vec floor = splat(problem_.floor);
    if (in.packed) lanes_to_rows(in.at(z, y, 0), kLanes, count, nx, rows_.get(), nx);
    for (Index k = 0; k < count; ++k) {
      float* staged = rows_.get() + k * nx;
      const float* values = in.packed ? staged : in.at(z, y + k, 0);
      if (in.x_step != 1) {
        for (Index x = 0; x < nx; ++x) staged[x] = values[x * in.x_step];
        values = staged;
      }
      Cell* cell = row(z, y + k);
      for (Index x = 0; x < nx; x += kWidth, ++cell) {
        cell->data = load_first(values + x, nx - x);
        cell->u = max(cell->data, floor);
      }
    }
  }

  void write(Index z, Index y) const {
    const Exchanged<float>& out = problem_.out;
    const Index nx = out.nx;
    for (Index k = 0; k < lesser(kWidth, out.ny - y); ++k) {
      float* values = out.packed || out.x_step != 1 ? rows_.get() + k * nx : out.at(z, y + k, 0);
      const Cell* cell = row(z, y + k);
      for (Index x = 0; x < nx; x += kWidth, ++cell) store_first(values + x, cell->u, nx - x);
      if (out.x_step == 1) continue;
      float* spread = out.at(z, y + k, 0);
      for (Index x = 0; x < nx; ++x) spread[x * out.x_step] = values[x];
    }
    if (!out.packed) return;
    write_strip(out, z, y, nullptr, [&](Strip<float> strip) {
      rows_to_lanes(rows_.get(), nx, out.ny - y, nx, strip.data, strip.stride);
    });
  }

  // Iteration k on those of some planes and rows that exist and can reach the band's own rows.
  void iterate(Index k, Range planes, Range rows) const {
    const Index left = iterations_ - k;
    const Index begin = greater(rows.begin, greater(own_.begin - left - 1, held_.begin));
    const Index end = lesser(rows.end, lesser(own_.end + left, held_.end));
    for (Index z = greater(planes.begin, 0); z < lesser(planes.end, problem_.in.nz); ++z) {
      for (Index y = begin; y < end; ++y) update(k, z, y);
    }
  }

  __attribute__((flatten)) void update(Index k, Index z, Index y) const {
    Cell* here = row(z, y);
    // At the far faces a row is its own neighbour, which makes the difference zero.
    const Cell* next_z = z + 1 < problem_.in.nz ? row(z + 1, y) : here;
    const Cell* next_y = y + 1 < held_.end ? here + row_size_ : here;
    const Cell* back_z = z > 0 ? row(z - 1, y) : zeros_;
    const bool first_row = y == greater(held_.begin, own_.begin - iterations_);
    const Cell* back_y = first_row ? zeros_ : here - row_size_;
    const Cell* old = k == 1 ? zeros_ : here;

    const float momentum = problem_.momenta[k - 1], weight = problem_.weight;
    const Vec floor = splat(problem_.floor);
    const Index last = cells_ - 1;
    const IntVec before_face = first_lanes(problem_.in.nx - 1 - last * kWidth);

    // Two stages, one a cell behind the other: as one chain their steps would wait on each other.
    struct Ascent {
      Vec z, y, x, shrink;  // the last projects it onto the ball of radius `weight`
    };
    const auto ascend = [&](Index c, bool is_last) {
      prefetch<sizeof(Cell)>(here + c + kAhead);
      const Vec u = here[c].u, along_x = shuffle<OneOn>(u, is_last ? u : here[c + 1].u) - u;
      const Vec z_part = old[c].rz + kDualStep * (next_z[c].u - u);
      const Vec y_part = old[c].ry + kDualStep * (next_y[c].u - u);
      const Vec x_part =
          old[c].rx + kDualStep * (is_last ? (before_face ? along_x : Vec{}) : along_x);
      const Vec square = z_part * z_part + (y_part * y_part + (x_part * x_part + 1e-37f));
      return Ascent{z_part, y_part, x_part,
                    min(weight * rsqrt(min(square, splat(3e38f))), splat(1.0f))};
    };
    Vec previous_rx{};
    const auto finish = [&](Index c, const Ascent& p) {
      const Vec pz = p.z * p.shrink, py = p.y * p.shrink, px = p.x * p.shrink;
      const Vec rz = pz + momentum * (pz - old[c].pz);
      const Vec ry = py + momentum * (py - old[c].py);
      const Vec rx = px + momentum * (px - old[c].px);
      const Vec rest = here[c].data - back_z[c].rz - back_y[c].ry;
      Cell& cell = here[c];
      cell.rz = rz, cell.ry = ry, cell.rx = rx, cell.pz = pz, cell.py = py, cell.px = px;
      cell.u = max(((rest + rz) + (ry + rx)) - shuffle<OneBack>(previous_rx, rx), floor);
      previous_rx = rx;
    };
    Ascent behind = ascend(0, last == 0);
    const auto step = [&](Index c, bool is_last) {
      const Ascent ahead = ascend(c, is_last);
      finish(c - 1, behind);
      behind = ahead;
    };
    for (Index c = 1; c < last; ++c) step(c, false);
    if (last > 0) step(last, true);
    finish(last, behind);
  }

  // All but the first lane of a, then the first of b.
  struct OneOn {
    static constexpr int of(int k) { return k + 1; }
  };

  Problem problem_;
  Index iterations_;
  Range own_, held_;
  Index planes_, cells_, row_size_, plane_size_;
  Buffer<Cell> ring_;
  Cell* zeros_;
  Buffer<float> rows_;  // kWidth plain rows, on their way from or to a packed stack
};

// The total variation treats all axes alike, so a long one takes the place of an x that would not
// fill the vectors, and of a z so short that the ring would hold all of the volume.
template <class T>
Exchanged<T> with_long_axes(BasicStack<T> stack, bool plain) {
  const bool short_rows = plain && stack.nx < 4 * kWidth;
  Exchanged<T> seen(stack, short_rows && stack.ny > 2 * stack.nx ? 2 : 1);
  if (short_rows && seen.nx < 4 * kWidth && seen.nz > 2 * seen.nx) {
    std::swap(seen.nz, seen.nx), std::swap(seen.z_step, seen.x_step);
  }
  if (plain && seen.nz < 4 * kAdvance && seen.ny > 2 * seen.nz) {
    std::swap(seen.nz, seen.ny), std::swap(seen.z_step, seen.y_step);
  }
  return seen;
}

// Some planes of a plain stack, or all those of any.
template <class T>
Exchanged<T> slab(Exchanged<T> stack, Range planes) {
  stack.data = stack.at(planes.begin, 0, 0), stack.nz = planes.end - planes.begin;
  return stack;
}

}  // namespace

void Kernels::prox_tv(ConstStack source, float weight, Index iterations, bool nonnegative,
                      Stack target) {
  const bool plain = !source.packed && !target.packed;
  const auto in = with_long_axes(source, plain);
  const auto out = with_long_axes(target, plain);
  const Index advance = advance_for(iterations);
  const std::vector<float> momenta = dual_momenta(iterations);
  const std::vector<Range> rows = own_rows(in.ny, iterations, threads_);
  // A slab reads its neighbours' planes at any time, so it cannot work in place.
  const Index most = plain && in.data != out.data ? in.nz / (2 * iterations) : 1;
  const Index slabs = greater(lesser(threads_ / Index(rows.size()), most), 1);
  std::vector<Band> bands;
  Index deepest = 0;
  for (Index s = 0; s < slabs; ++s) {
    const Index begin = in.nz * s / slabs, end = in.nz * (s + 1) / slabs;
    const Range held{greater(begin - iterations, 0), lesser(end + iterations, in.nz)};
    const Problem problem{slab(in, held),
                          slab(out, held),
                          {begin - held.begin, end - held.begin},
                          weight,
                          nonnegative ? 0.0f : -__builtin_inff(),
                          momenta,
                          advance};
    for (const Range own : rows) {
      bands.emplace_back(problem, own, Ring(problem.in.nz, in.ny, in.nx, iterations, own));
    }
    deepest = greater(deepest, problem.in.nz);
  }
  for (Index front = 0; front < deepest + iterations; front += advance) {
    if (poll) poll();
    parallel_for(threads_, Index(bands.size()), [&](Index b, int) { bands[b].sweep(front); });
  }
}

double Kernels::tv_bytes(Index nz, Index ny, Index nx, Index iterations) const {
  double cells = 0;
  for (const Range own : own_rows(ny, iterations, threads_)) {
    const Ring ring(nz, ny, nx, iterations, own);
    cells += double(ring.planes) * double(ring.rows) * double(ring.row_size);
  }
  return cells * sizeof(Cell);
}

}  // namespace pcaet::cpu::PCAET_ISA

// The proximal operator of isotropic total variation, by fast gradient projection.
//
// An iteration at one row needs only the previous iteration at the next row and the next plane, so
// all iterations run together as a wavefront, each one plane and one row behind the one before, in
// place. The dual fields then exist only for a ring of planes, and the volume is read and written
// once. Threads take bands of y, widened by one row per iteration so that they never meet; rows
// computed twice come out the same.
#include <algorithm>
#include <atomic>

#include "common/momentum.hpp"
#include "cpu/buffer.hpp"
#include "cpu/kernels.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// Planes by which the wavefront advances in one sweep over y. More reuse each row more often while
// it is in the second-level cache, but need more of that cache.
constexpr Index kAdvance = 4;

// A row's state: the data, the estimate, the dual iterate p and its extrapolation r.
enum Field { kData, kEstimate, kPz, kPy, kPx, kRz, kRy, kRx, kFields };

struct Problem {
  ConstStack in;
  Stack out;
  float weight, floor;
  std::vector<float> momenta;
};

class Band {
 public:
  Band(const Problem& problem, Range own)
      : problem_(problem),
        iterations_(Index(problem.momenta.size())),
        own_(own),
        held_{greater(own.begin - round_up(iterations_, kLanes), 0),
              lesser(own.end + round_up(iterations_, kLanes), problem.in.ny)},
        planes_(lesser(iterations_ + kAdvance + 1, problem.in.nz)),
        // A spare vector ends each field: the forward difference reads one float past the row.
        pitch_(round_up(problem.in.nx, kWidth) + kWidth),
        row_size_(kFields * pitch_),
        ring_((planes_ * (held_.end - held_.begin) + 1) * row_size_),
        zeros_(ring_.get() + planes_ * (held_.end - held_.begin) * row_size_) {
    std::fill_n(zeros_, row_size_, 0.0f);
  }

  // Iteration k (from 1) is at plane front - k; "iteration 0" reads the input. It goes on for as
  // long as wanted() says so.
  template <class Wanted>
  void run(const Wanted& wanted) {
    const Index nz = problem_.in.nz;
    for (Index front = 0; front < nz + iterations_ && wanted(); front += kAdvance) {
      const Index last = front + kAdvance;
      // Only the iterations after `finished`, up to `started`, are within the volume now.
      const Index finished = greater(front - nz, 0), started = lesser(iterations_, last);
      for (Index wave = held_.begin + finished; wave < held_.end + started; ++wave) {
        if (wave < held_.end && wave % kWidth == 0) {
          for (Index z = front; z < lesser(last, nz); ++z) read(z, wave);
        }
        const Index first_k = greater(wave - held_.end, finished) + 1;
        for (Index k = first_k; k <= lesser(started, wave - held_.begin); ++k) {
          const Index y = wave - k, left = iterations_ - k;
          if (y < own_.begin - left - 1 || y >= own_.end + left) continue;
          for (Index z = greater(front - k, 0); z < lesser(last - k, nz); ++z) update(k, z, y);
        }
        const Index done = wave - iterations_;
        if (done >= own_.begin && done < own_.end &&
            ((done + 1) % kWidth == 0 || done + 1 == own_.end)) {
          for (Index z = greater(front - iterations_, 0); z < lesser(last - iterations_, nz); ++z) {
            write(z, done / kWidth * kWidth);
          }
        }
      }
    }
  }

 private:
  float* row(Index z, Index y) const {
    return ring_.get() + (z % planes_ * (held_.end - held_.begin) + y - held_.begin) * row_size_;
  }

  // Starts kWidth rows from y. The first iteration takes the dual fields as zero without reading.
  void read(Index z, Index y) const {
    const ConstStack& in = problem_.in;
    const Index count = lesser(kWidth, held_.end - y);
    if (in.packed) lanes_to_rows(in.at(z, y, 0), kLanes, count, in.nx, row(z, y), row_size_);
    for (Index k = 0; k < count; ++k) {
      float* state = row(z, y + k);
      if (!in.packed) std::copy_n(in.at(z, y + k, 0), in.nx, state);
      std::fill(state + in.nx, state + pitch_, 0.0f);
      for (Index x = 0; x < pitch_; x += kWidth) {
        store(state + kEstimate * pitch_ + x, max(load(state + x), splat(problem_.floor)));
      }
    }
  }

  void write(Index z, Index y) const {
    const Stack& out = problem_.out;
    const float* estimate = row(z, y) + kEstimate * pitch_;
    if (out.packed) {
      write_strip(out, z, y, nullptr, [&](Strip<float> strip) {
        rows_to_lanes(estimate, row_size_, out.ny - y, out.nx, strip.data, strip.stride);
      });
      return;
    }
    for (Index k = 0; k < lesser(kWidth, out.ny - y); ++k) {
      std::copy_n(estimate + k * row_size_, out.nx, out.at(z, y + k, 0));
    }
  }

  void update(Index k, Index z, Index y) const {
    float* here = row(z, y);
    // At the far faces a row is its own neighbour, which makes the difference zero.
    const float* next_z = z + 1 < problem_.in.nz ? row(z + 1, y) : here;
    const float* next_y = y + 1 < held_.end ? here + row_size_ : here;
    const float* back_z = z > 0 ? row(z - 1, y) : zeros_;
    const bool first_row = y == greater(held_.begin, own_.begin - iterations_);
    const float* back_y = first_row ? zeros_ : here - row_size_;
    const float* old = k == 1 ? zeros_ : here;

    const Index pitch = pitch_, nx = problem_.in.nx;
    const float momentum = problem_.momenta[k - 1], weight = problem_.weight;
    const Vec floor = splat(problem_.floor);
    Vec previous_rx{};
    const auto step = [&](Index x, auto mask) {
      const auto get = [&](const float* state, Field f) { return load(state + f * pitch + x); };
      const auto set = [&](Field f, Vec value) { store(here + f * pitch + x, value); };
      const Vec u = get(here, kEstimate);
      Vec pz = get(old, kRz) + kDualStep * (get(next_z, kEstimate) - u);
      Vec py = get(old, kRy) + kDualStep * (get(next_y, kEstimate) - u);
      Vec px = get(old, kRx) + kDualStep * mask(get(here + 1, kEstimate) - u);
      const Vec square = min(max(pz * pz + py * py + px * px, splat(1e-37f)), splat(3e38f));
      const Vec shrink = min(weight * rsqrt(square), splat(1.0f));
      pz *= shrink, py *= shrink, px *= shrink;
      const Vec rz = pz + momentum * (pz - get(old, kPz));
      const Vec ry = py + momentum * (py - get(old, kPy));
      const Vec rx = px + momentum * (px - get(old, kPx));
      const Vec divergence = (rz - get(back_z, kRz)) + (ry - get(back_y, kRy)) +
                             (rx - shuffle<OneBack>(previous_rx, rx));
      set(kEstimate, max(get(here, kData) + divergence, floor));
      set(kPz, pz), set(kPy, py), set(kPx, px), set(kRz, rz), set(kRy, ry), set(kRx, rx);
      previous_rx = rx;
    };
    Index x = 0;
    for (; x + kWidth < nx; x += kWidth) step(x, [](Vec difference) { return difference; });
    step(x, [&](Vec difference) { return first_lanes(nx - 1 - x) ? difference : Vec{}; });
  }

  const Problem& problem_;
  Index iterations_;
  Range own_, held_;
  Index planes_, pitch_, row_size_;
  Buffer<float> ring_;
  float* zeros_;
};

}  // namespace

void Kernels::prox_tv(ConstStack in, float weight, Index iterations, bool nonnegative, Stack out) {
  const Problem problem{in, out, weight, nonnegative ? 0.0f : -__builtin_inff(),
                        dual_momenta(iterations)};
  // A band narrower than its two margins would cost more than it saves.
  const Index bands = greater(lesser(threads_, in.ny / (2 * round_up(iterations, kLanes))), 1);
  std::atomic<bool> abandoned{false};
  parallel_for(threads_, bands, [&](Index band, int worker) {
    const auto edge = [&](Index b) { return lesser(in.blocks() * b / bands * kLanes, in.ny); };
    try {
      Band(problem, {edge(band), edge(band + 1)}).run([&] {
        if (worker == 0 && poll) poll();
        return !abandoned;
      });
    } catch (...) {
      abandoned = true;
      throw;
    }
  });
}

}  // namespace pcaet::cpu::PCAET_ISA

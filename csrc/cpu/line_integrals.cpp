// The line integrals of a volume in many views, and their transpose. See common/shear.hpp for A.
//
// The third shear moves a column along the beam and keeps its sum, so two shears remain. A thick
// volume goes through the Projector. In a thin one each plane of y is done alone, with vectors
// along the line that is being shifted, which even a single row fills.
#include <algorithm>
#include <optional>
#include <vector>

#include "cpu/kernels.hpp"
#include "cpu/line_filter.hpp"
#include "cpu/projector.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// The views whose weights are held at once.
constexpr Index kViews = 128;
// The samples taken from a line at once. More share its weights, but leave the first-level cache.
constexpr int kWindow = 32;
constexpr Index kMargin = kWindow + 16;  // zeros on either side of a line, in whole cache lines
static_assert(kMargin >= kWindow + 8 && kMargin >= 2 * kWidth);

// Of lines with a margin between them. An odd number of cache lines spreads them over the sets.
Index pitch_for(Index length) { return (ceil_div(length + kMargin, kLanes) | 1) * kLanes; }

// Parallel lines. With a pitch of 0 they are all the same one.
struct Lines {
  float* data;
  Index pitch, length;
  float* operator[](Index n) const { return data + n * pitch; }
};

// Several sets of lines, zeroed.
class LineSets {
 public:
  LineSets(Index sets, Index count, Index length)
      : count_(count),
        length_(length),
        size_(sets * count * pitch_for(length) + kMargin),
        values_(size_) {
    clear();
  }
  void clear() const { std::fill_n(values_.get(), size_, 0.0f); }
  Lines operator[](Index set) const {
    const Index pitch = pitch_for(length_);
    return {values_.get() + kMargin + set * count_ * pitch, count_ > 1 ? pitch : 0, length_};
  }

 private:
  Index count_, length_, size_;
  Buffer<float> values_;
};

// Two shears, which serve the projection and its transpose. Line n of `in` is shifted by along[n],
// and kWindow samples are taken from `start` on. Sample s of all the lines is a line across them,
// which is shifted by across[s] and added to line s of `out`. `scratch` has kWindow lines, each as
// long as `along`.
template <int Taps>
void shear_twice(Lines in, const std::vector<Shift<Taps>>& along, Index start,
                 const Shift<Taps>* across, Index samples, Lines out, Lines scratch) {
  // The shifts are monotonic, so the lines that reach the window are a run.
  const auto reaches = [&](const Shift<Taps>& shift) {
    return start + shift.first > 1 - kWindow - Taps && start + shift.first < in.length;
  };
  const Index begin = std::find_if(along.begin(), along.end(), reaches) - along.begin();
  const Index end = std::find_if_not(along.begin() + begin, along.end(), reaches) - along.begin();
  const Index count = end - begin;
  for (Index n = 0; n < count; n += kWidth) {
    alignas(64) float tile[kWidth][kWindow];
    const Index lines = lesser(kWidth, count - n);
    for (Index line = 0; line < lines; ++line) {
      const Shift<Taps>& shift = along[std::size_t(begin + n + line)];
      const Filter<Taps> filter(shift);
      const float* values = in[begin + n + line] + (start + shift.first);
      PCAET_UNROLL
      for (int s = 0; s < kWindow; s += kWidth)
        store(tile[line] + s, filter.add(Vec{}, values + s));
    }
    for (Index line = lines; line < kWidth; ++line) std::fill_n(tile[line], kWindow, 0.0f);
    PCAET_UNROLL
    for (int s = 0; s < kWindow; s += kWidth) {
      transpose_tile(tile[0] + s, kWindow, scratch[s] + n, scratch.pitch);
    }
  }
  for (Index s = 0; s < samples; ++s) {
    PCAET_UNROLL
    for (int k = 0; k < kWidth + Taps; k += kWidth) store(scratch[s] + count + k, Vec{});
  }
  for (Index s = 0; s < samples && count; ++s) {
    float *line = scratch[s], *sums = out[s];
    const Filter<Taps> filter(across[s]);
    const Index first = across[s].first - begin, last = lesser(count - first, out.length);
#pragma GCC unroll 4
    for (Index i = greater(1 - Taps - first, 0) / kWidth * kWidth; i < last; i += kWidth) {
      store(sums + i, filter.add(load(sums + i), line + (i + first)));
    }
  }
}

// The shifts of one view. Its source's columns are lines of the volume along z, or along x after an
// odd number of quarter turns. They keep the volume's sense, so i may be the mirror image of A's.
template <int Taps>
struct View {
  bool along_x;
  bool reversed;  // the columns come in the opposite order to the volume's
  Index top;      // the first row of A that can differ from zero
  std::vector<Shift<Taps>> columns, rows;

  View() = default;
  View(ConstStack volume, double angle, Index width, bool transpose) {
    const ShearGeometry geometry(volume.nz, volume.nx, {angle, Taps, 1, 1, 0}, width);
    const bool mirrored = geometry.turns == 1 || geometry.turns == 2;
    along_x = geometry.turns % 2, reversed = geometry.turns >= 2;
    for (Index j = 0; j < geometry.columns; ++j) {
      columns.push_back(make_shift<Taps>((mirrored ? -1 : 1) * geometry.first_shift(j)));
    }
    top = 1 - Taps - greater(columns.front().first, columns.back().first);
    const Index bottom = geometry.rows - lesser(columns.front().first, columns.back().first);
    for (Index i = top; i < bottom; ++i) {
      rows.push_back(make_shift<Taps>(geometry.second_shift(mirrored ? geometry.rows - 1 - i : i)));
    }
    if (!transpose) return;
    for (auto& shift : rows) shift = transposed(shift);
    for (auto& shift : columns) shift = transposed(shift), shift.first -= top;
  }

  Lines source(Lines lines) const {
    return reversed ? Lines{lines[Index(columns.size()) - 1], -lines.pitch, lines.length} : lines;
  }
};

// A few planes of the volume at a time, each as lines along z and as lines along x.
template <int Taps>
class Planes {
 public:
  Planes(int threads, ConstStack volume, ConstStack images)
      : threads_(threads),
        volume_(volume),
        width_(images.nx),
        held_(lesser(threads, volume.ny)),
        along_z_(held_, volume.nx, volume.nz),
        along_x_(held_, volume.nz, volume.nx),
        // A has at most tan(22.5°) of the columns more rows than the source.
        scratch_(threads, kWindow, volume.nz + volume.nx + 2 * Taps) {}

  void forward(const double* angles, Stack images) {
    const LineSets sums(threads_, 1, width_);
    for_groups(angles, images.nz, false, [&](Index first, Index count, Index y, Index planes) {
      parallel_for(threads_, planes, [&](Index p, int) { read(y + p, p); });
      parallel_for(threads_, planes * count, [&](Index task, int worker) {
        const Index p = task / count, n = task % count;
        const View<Taps>& view = views_[std::size_t(n)];
        const Lines source = view.source(view.along_x ? along_x_[p] : along_z_[p]);
        const Index rows = Index(view.rows.size());
        std::fill_n(sums[worker][0], round_up(width_, kWidth), 0.0f);
        for (Index i = 0; i < rows; i += kWindow) {
          shear_twice(source, view.columns, view.top + i, view.rows.data() + i,
                      lesser(kWindow, rows - i), sums[worker], scratch_[worker]);
        }
        std::copy_n(sums[worker][0], width_, images.at(first + n, y + p, 0));
      });
    });
  }

  // A task owns kWindow lines of a plane, and adds the views to them in order.
  void adjoint(const double* angles, ConstStack images, Stack volume) {
    const Index most = lesser(images.nz, kViews);
    const LineSets rows(held_ * most, 1, width_);
    const Index z_tasks = ceil_div(volume.nx, kWindow);
    const Index tasks = z_tasks + ceil_div(volume.nz, kWindow);
    for_groups(angles, images.nz, true, [&](Index first, Index count, Index y, Index planes) {
      for (Index k = 0; k < planes * count; ++k) {
        std::copy_n(images.at(first + k % count, y + k / count, 0), width_, rows[k][0]);
      }
      parallel_for(threads_, planes * tasks, [&](Index task, int worker) {
        const Index p = task / tasks;
        const bool along_x = task % tasks >= z_tasks;
        const Index begin = (task % tasks - along_x * z_tasks) * kWindow;
        const Index lines = along_x ? volume.nz : volume.nx, end = lesser(begin + kWindow, lines);
        const Lines plane = along_x ? along_x_[p] : along_z_[p];
        for (Index j = begin; j < end; ++j) std::fill_n(plane[j], plane.length + kWidth, 0.0f);
        for (Index n = 0; n < count; ++n) {
          const View<Taps>& view = views_[std::size_t(n)];
          if (view.along_x != along_x) continue;
          const Index start = view.reversed ? lines - end : begin;
          const Lines source = view.source(plane);
          shear_twice(rows[p * count + n], view.rows, start, view.columns.data() + start,
                      end - begin, {source[start], source.pitch, source.length}, scratch_[worker]);
        }
      });
      parallel_for(threads_, planes, [&](Index p, int) { write(p, first > 0, volume, y + p); });
    });
  }

 private:
  // Calls body(first view, views, first plane, planes), with those views' shifts made.
  template <class Body>
  void for_groups(const double* angles, Index total, bool transpose, const Body& body) {
    for (Index first = 0; first < total; first += kViews) {
      const Index count = lesser(kViews, total - first);
      views_.resize(std::size_t(count));
      parallel_for(threads_, count, [&](Index n, int) {
        views_[std::size_t(n)] = View<Taps>(volume_, angles[first + n], width_, transpose);
      });
      for (Index y = 0; y < volume_.ny; y += held_) {
        body(first, count, y, lesser(held_, volume_.ny - y));
      }
    }
  }

  void read(Index y, Index p) const {
    const Index nz = volume_.nz, nx = volume_.nx;
    const Lines rows = along_x_[p], columns = along_z_[p];
    for (Index z = 0; z < nz; ++z) std::copy_n(volume_.at(z, y, 0), nx, rows[z]);
    for (Index z = 0; z < nz; z += kWidth) {
      rows_to_lanes(rows[z], rows.pitch, nz - z, nx, columns[0] + z, columns.pitch);
    }
  }

  void write(Index p, bool accumulate, Stack volume, Index y) const {
    const Index nz = volume.nz, nx = volume.nx;
    const Lines rows = along_x_[p], columns = along_z_[p];
    for (Index z = 0; z < nz && accumulate; ++z) {
      for (Index x = 0; x < nx; ++x) rows[z][x] += *volume.at(z, y, x);
    }
    for (Index z = 0; z < nz; z += kWidth) {
      lanes_to_rows(columns[0] + z, columns.pitch, nz - z, nx, volume.at(z, y, 0), volume.ny * nx);
      for (Index k = z; k < lesser(z + kWidth, nz); ++k) {
        float* out = volume.at(k, y, 0);
        for (Index x = 0; x < nx; ++x) out[x] += rows[k][x];
      }
    }
  }

  int threads_;
  ConstStack volume_;
  Index width_, held_;
  LineSets along_z_, along_x_, scratch_;
  std::vector<View<Taps>> views_;
};

// A block of the volume is staged once, and stays in the cache for a group of views.
template <int Taps>
void integrate_blocks(int threads, ConstStack in, const double* angles, Stack out, bool adjoint) {
  const ConstStack volume = adjoint ? ConstStack(out) : in, images = adjoint ? in : ConstStack(out);
  const Index pitch = block_pitch<kWidth>(images) * kWidth;
  for (Index first = 0; first < images.nz; first += kViews) {
    const ConstStack group{images.at(first, 0, 0), lesser(kViews, images.nz - first), images.ny,
                           images.nx, false};
    std::vector<std::optional<Projector<Taps, kWidth, true>>> views(std::size_t(group.nz));
    parallel_for(threads, group.nz, [&](Index n, int) {
      views[std::size_t(n)].emplace(volume, Rotation{angles[first + n], Taps, 1, 1, HUGE_VAL},
                                    group, 1.0f);
    });
    if (adjoint) {
      for_blocks<kWidth>(threads, group, out, first > 0, [&](const float* from, float* to) {
        for (const auto& view : views) view->add_adjoint(from, to), from += pitch;
      });
    } else {
      const Stack part{out.at(first, 0, 0), group.nz, out.ny, out.nx, false};
      for_blocks<kWidth>(threads, in, part, false, [&](const float* from, float* to) {
        for (const auto& view : views) view->add_forward(from, to), to += pitch;
      });
    }
  }
}

// Vectors along y need fewer loads, and win once there are rows enough to fill them.
template <int Taps>
void integrate(int threads, ConstStack in, const double* angles, Stack out, bool adjoint) {
  if (in.ny >= kLanes) return integrate_blocks<Taps>(threads, in, angles, out, adjoint);
  if (adjoint) return Planes<Taps>(threads, out, in).adjoint(angles, in, out);
  Planes<Taps>(threads, in, out).forward(angles, out);
}

}  // namespace

void Kernels::line_integrals(ConstStack volume, const double* angles, int taps, Stack images) {
  const auto run = taps == kLinearTaps ? integrate<kLinearTaps> : integrate<kSincTaps>;
  run(threads_, volume, angles, images, false);
}

void Kernels::line_integrals_adjoint(ConstStack images, const double* angles, int taps,
                                     Stack volume) {
  const auto run = taps == kLinearTaps ? integrate<kLinearTaps> : integrate<kSincTaps>;
  run(threads_, images, angles, volume, true);
}

}  // namespace pcaet::cpu::PCAET_ISA

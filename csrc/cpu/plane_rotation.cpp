// Three shears of a plane, with vectors along its rows. See common/shear.hpp for A and B.
//
// A group of kWidth columns is shifted along z as one. Their shifts differ by a few rows, so the
// group has a longer filter than a line has, with a vector of weights for each tap. The transpose
// is three such shears too. A task is a strip of the result's columns, which it sweeps in bands of
// rows of A and B. So nothing is staged, and the threads share even a single plane.
#include "cpu/plane_rotation.hpp"

#include <algorithm>
#include <numeric>
#include <optional>
#include <vector>

#include "cpu/buffer.hpp"
#include "cpu/line_filter.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// The rows of a band, and the most columns of a strip. More of either waste less at their edges,
// but leave the caches.
constexpr Index kBand = 32, kStrip = 512;
// The most rows, beyond the first, that a group's filter spans.
constexpr Index kHalo = kWidth < 8 ? 8 : kWidth;
static_assert(kSincTaps - 1 + int(0.4143 * (kWidth - 1)) + 1 <= kHalo && kBand % kWidth == 0);
constexpr Index kColumn = kBand + kHalo;
// The groups that are read or written together, row by row. A cache line is then used up at once,
// before rows that lie a power of two apart have pushed it out.
constexpr int kAbreast = 32 / kWidth;

// Some rows of a group, and their values.
struct Run {
  Range rows;
  Vec* values;
};
using Runs = Run[kAbreast];

struct Reversed {
  static constexpr int of(int k) { return kWidth - 1 - k; }
};

// Rows and columns in memory, with steps of any sign.
template <class T>
struct Plane {
  T* data;
  Index rows, columns, row_step, column_step;

  T* at(Index i, Index j) const { return data + (i * row_step + j * column_step); }

  // Reads or writes the runs of the groups from column j on. Columns that do not exist are 0.
  template <bool Writes>
  __attribute__((noinline)) void move(Index j, const Runs& runs) const {
    const Index down = row_step, across = column_step;
    if (across == 1) {
      move_rows(j, runs, [](T* at, Vec& value, Index lanes) {
        if constexpr (Writes)
          store_first(at, value, lanes);
        else
          value = load_first(at, lanes);
      });
    } else if (across == -1) {
      move_rows(j, runs, [](T* at, Vec& value, Index lanes) {
        if (lanes < kWidth) return move_each<Writes>(at, -1, value, lanes);
        if constexpr (Writes)
          store(at + 1 - kWidth, shuffle<Reversed>(value, value));
        else
          value = shuffle<Reversed>(load(at + 1 - kWidth), Vec{});
      });
    } else if (std::abs(down) != 1) {
      move_rows(j, runs, [=](T* at, Vec& value, Index lanes) {
        move_each<Writes>(at, across, value, lesser(lanes, kWidth));
      });
    } else {
      for (const Run& run : runs) {
        const Index count = run.rows.end - run.rows.begin, lanes = lesser(columns - j, kWidth);
        if (count >= kWidth) {
          for (Index n = 0; n < count; n += kWidth) {
            const Index first = lesser(n, count - kWidth) + (down < 0 ? kWidth - 1 : 0);
            move_tile<Writes>(at(run.rows.begin + first, j), run.values + first, lanes);
          }
        } else {
          for (Index n = 0; n < count; ++n) {
            move_each<Writes>(at(run.rows.begin + n, j), across, run.values[n], lanes);
          }
        }
        j += kWidth;
      }
    }
  }

 private:
  template <class Move>
  PCAET_INLINE void move_rows(Index j, const Runs& given, const Move& move_vector) const {
    Runs runs;
    Range some{rows, 0}, all{0, j + kAbreast * kWidth <= columns ? rows : 0};
    for (int g = 0; g < kAbreast; ++g) {
      const Range own = (runs[g] = given[g]).rows;
      if (own.begin < own.end) some = {lesser(some.begin, own.begin), greater(some.end, own.end)};
      all = {greater(all.begin, own.begin), lesser(all.end, own.end)};
    }
    const Index down = row_step, step = kWidth * column_step, left = columns - j;
    T* const first = at(0, j);
    for (Index i = some.begin; i < some.end; ++i) {
      for (; i >= all.begin && i < all.end; ++i) {
        PCAET_UNROLL
        for (int g = 0; g < kAbreast; ++g) {
          move_vector(first + (i * down + g * step), runs[g].values[i - runs[g].rows.begin],
                      kWidth);
        }
      }
      PCAET_UNROLL
      for (int g = 0; g < kAbreast; ++g) {
        if (i < runs[g].rows.begin || i >= runs[g].rows.end) continue;
        move_vector(first + (i * down + g * step), runs[g].values[i - runs[g].rows.begin],
                    left - g * kWidth);
      }
    }
  }

  // kWidth rows that lie side by side in memory, from the lowest address on.
  template <bool Writes>
  PCAET_INLINE void move_tile(T* corner, Vec* values, Index lanes) const {
    const Index down = row_step, across = column_step;
    float spare[kWidth] = {};
    const auto stored = [&](int k) { return k < lanes ? corner + k * across : spare; };
    const auto held = [=](int k) { return reinterpret_cast<float*>(values + k * down); };
    if constexpr (Writes)
      transpose_tile(held, stored);
    else
      transpose_tile(stored, held);
  }

  template <bool Writes>
  PCAET_INLINE static void move_each(T* at, Index step, Vec& value, Index lanes) {
    Vec moved = Writes ? value : Vec{};
    PCAET_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      if (k >= lanes) break;
      if constexpr (Writes)
        at[k * step] = moved[k];
      else
        moved[k] = at[k * step];
    }
    if constexpr (!Writes) value = moved;
  }
};

// One end of the shears: a plane of each y. One of its rows stands for `factor` of the shears'.
template <class T>
struct Side {
  Plane<T> first;
  Index y_step, rows, factor;

  // The source of a rotation, after its quarter turns.
  static Side volume(Exchanged<T> stack, const ShearGeometry& geometry) {
    const auto offset = [&](Index i, Index j) {
      return geometry.volume_z(i, j) * stack.z_step + geometry.volume_x(i, j) * stack.x_step;
    };
    const Index corner = offset(0, 0);
    return {{stack.data + corner, geometry.rows, geometry.columns, offset(1, 0) - corner,
             offset(0, 1) - corner},
            stack.y_step,
            geometry.rows,
            1};
  }
  static Side slices(Exchanged<T> stack, const Rotation& rotation) {
    return {{stack.data, stack.nz, stack.nx, stack.z_step, stack.x_step},
            stack.y_step,
            rotation.depth,
            rotation.factor};
  }

  Plane<T> plane(Index y) const {
    return {first.data + y * y_step, first.rows, first.columns, first.row_step, first.column_step};
  }

  // Reads kColumn rows of each group, from its top on. Those that do not exist are 0.
  PCAET_INLINE void read(Index y, Index j, const Index (&tops)[kAbreast],
                         Vec (&values)[kAbreast][kColumn]) const {
    Runs runs;
    Vec bins[kAbreast][kColumn];
    for (int g = 0; g < kAbreast; ++g) {
      const Range own = existing(tops[g], kColumn);
      if (own.end - own.begin < kColumn) {
        PCAET_UNROLL
        for (Vec& value : values[g]) value = Vec{};
      }
      runs[g] =
          factor == 1 ? Run{own, values[g] + (own.begin - tops[g])} : Run{binned(own), bins[g]};
    }
    plane(y).template move<false>(j, runs);
    for (int g = 0; g < kAbreast && factor > 1; ++g) {
      for_bins(tops[g], kColumn, [&](Index n, Range own) {
        for (Index i = own.begin; i < own.end; ++i) values[g][i] = bins[g][n];
      });
    }
  }

  // Writes kBand rows of each group, or adds them. A bin that the band above has begun is added to.
  PCAET_INLINE void write(Index y, Index j, const Index (&tops)[kAbreast],
                          Vec (&values)[kAbreast][kBand], bool add) const {
    Runs runs, olds;
    Vec old[kAbreast][kBand];
    for (int g = 0; g < kAbreast; ++g) {
      const Range own = existing(tops[g], kBand);
      runs[g] =
          factor == 1 ? Run{own, values[g] + (own.begin - tops[g])} : Run{binned(own), values[g]};
      const Range bins = runs[g].rows;
      const bool begun = bins.begin < bins.end && bins.begin * factor < own.begin;
      olds[g] = {{bins.begin, add ? bins.end : bins.begin + begun}, old[g]};
      if (factor == 1) continue;
      for_bins(tops[g], kBand, [&](Index n, Range bin) {
        values[g][n] =
            std::accumulate(values[g] + bin.begin + 1, values[g] + bin.end, values[g][bin.begin]);
      });
    }
    if (add || factor > 1) {
      plane(y).template move<false>(j, olds);
      for (int g = 0; g < kAbreast; ++g) {
        for (Index n = 0; n < olds[g].rows.end - olds[g].rows.begin; ++n)
          runs[g].values[n] += old[g][n];
      }
    }
    plane(y).template move<true>(j, runs);
  }

 private:
  Range existing(Index top, Index count) const {
    const Index begin = std::clamp<Index>(0, top, top + count);
    return {begin, std::clamp(rows, begin, top + count)};
  }
  Range binned(Range own) const {
    return own.begin < own.end ? Range{own.begin / factor, ceil_div(own.end, factor)} : Range{};
  }
  // Calls body(n, its rows as counted from `top`) for the n-th bin that `count` rows meet.
  template <class Body>
  PCAET_INLINE void for_bins(Index top, Index count, const Body& body) const {
    const Range own = existing(top, count);
    Index end = own.begin / factor * factor;
    for (Index n = 0, begin = own.begin; begin < own.end; ++n, begin = end) {
      end += factor;
      body(n, Range{begin - top, lesser(end, own.end) - top});
    }
  }
};

// The shift along z of a group of columns.
struct Group {
  Vec weights[kHalo + 1];
  Index first, taps;

  template <int Taps>
  void set(const Shift<Taps>* shifts, Index lanes, float scale) {
    first = lesser(shifts[0].first, shifts[lanes - 1].first);
    taps = greater(shifts[0].first, shifts[lanes - 1].first) - first + Taps;
    std::fill_n(weights, kHalo + 1, Vec{});
    for (Index k = 0; k < lanes; ++k) {
      for (Index t = 0; t < Taps; ++t) {
        weights[shifts[k].first - first + t][k] = scale * shifts[k].weight[t];
      }
    }
  }

  // From kColumn rows of values to kBand, which are `step` floats apart.
  PCAET_INLINE void filter(const Vec* values, float* out, Index step) const {
    constexpr int kSums = 8;  // independent sums hide the latency of a multiply-add
    for (Index h = 0; h < kBand; h += kSums, values += kSums) {
      Vec sums[kSums];
      PCAET_UNROLL
      for (int n = 0; n < kSums; ++n) sums[n] = weights[0] * values[n];
      _Pragma("GCC unroll 1") for (Index t = 1; t < taps; ++t) {
        const Vec *run = values + t, weight = weights[t];
        asm("" : "+r"(run));  // or GCC would pass each value on from register to register
        PCAET_UNROLL
        for (int n = 0; n < kSums; ++n) sums[n] += weight * run[n];
      }
      PCAET_UNROLL
      for (int n = 0; n < kSums; ++n, out += step) store(out, sums[n]);
    }
  }
};

// What a thread needs for any strip of up to `most` groups. Each makes its own, as the weights take
// less time to compute than to fetch from another core.
template <int Taps>
class Shears {
 public:
  // From the volume to the slices, or with `transpose` back.
  Shears(const ShearGeometry& geometry, bool transpose, float scale, Side<const float> in,
         Side<float> out, Index most)
      : in_(in),
        out_(out),
        first_(ceil_div(in.first.columns, kWidth)),
        third_(ceil_div(out.first.columns, kWidth)),
        // A's rows have room for the skew of a band at 45°, the taps, and whole groups at both
        // ends.
        pitch_((ceil_div(most * kWidth + kBand + 8 + 2 * kWidth, kLanes) | 1) * kLanes),
        a_(kBand * pitch_),
        b_(most * kColumn) {
    const auto oriented = [&](double shift) {
      return transpose ? transposed(make_shift<Taps>(shift)) : make_shift<Taps>(shift);
    };
    const auto fill = [&](Group* groups, Index columns, bool of_volume, float factor) {
      for (Index j = 0; j < columns; j += kWidth) {
        Shift<Taps> shifts[kWidth];
        const Index lanes = lesser(columns - j, kWidth);
        for (Index k = 0; k < lanes; ++k) {
          shifts[k] =
              oriented(of_volume ? geometry.first_shift(j + k) : geometry.third_shift(j + k));
        }
        groups[j / kWidth].set(shifts, lanes, factor);
      }
    };
    fill(first_.get(), in.first.columns, !transpose, 1.0f);
    fill(third_.get(), out.first.columns, transpose, scale);
    const Index left = third_[0].first, right = third_[(out.first.columns - 1) / kWidth].first;
    top_ = lesser(left, right);
    second_.resize(std::size_t(round_up(greater(left, right) - top_ + out.rows + kHalo, kBand)));
    for (std::size_t i = 0; i < second_.size(); ++i) {
      second_[i] = oriented(geometry.second_shift(top_ + Index(i)));
    }
  }

  // Writes, or adds to, a strip of groups in one plane.
  __attribute__((flatten)) void sweep(Index y, Range strip, bool add) const {
    float* const a = a_.get();
    Vec* const b = b_.get();
    const Index pitch = pitch_;
    const Group* outer = third_.get();
    std::fill_n(b, (strip.end - strip.begin) * kColumn, Vec{});
    const Index one = outer[strip.begin].first, other = outer[strip.end - 1].first;
    const Index start = top_ + (lesser(one, other) - top_) / kBand * kBand;
    for (Index row = start; row < greater(one, other) + out_.rows + kHalo; row += kBand) {
      // The shifts are monotonic, so the groups for which the band counts are a run.
      const auto idle = [&](Index g) {
        return row + kBand <= outer[g].first || row >= outer[g].first + out_.rows + kHalo;
      };
      Range busy = strip;
      while (busy.begin < busy.end && idle(busy.begin)) ++busy.begin;
      while (busy.begin < busy.end && idle(busy.end - 1)) --busy.end;
      if (busy.begin == busy.end) continue;

      const Shift<Taps>* shifts = &second_[std::size_t(row - top_)];
      const Index low = busy.begin * kWidth + lesser(shifts[0].first, shifts[kBand - 1].first);
      const Index high = busy.end * kWidth + greater(shifts[0].first, shifts[kBand - 1].first);
      const Index left = low & -Index(kWidth), right = high + Taps - 1;
      for (Index j = left; j < right; j += kAbreast * kWidth) {
        Index tops[kAbreast];
        Vec values[kAbreast][kColumn];
        for (Index g = 0, at = j; g < kAbreast; ++g, at += kWidth) {
          const bool exists = at >= 0 && at < lesser(right, in_.first.columns);
          tops[g] = exists ? row + first_[at / kWidth].first : in_.rows;
        }
        const auto empty = [&](Index top) { return top >= in_.rows || top + kColumn <= 0; };
        if (!std::all_of(tops, tops + kAbreast, empty)) in_.read(y, j, tops, values);
        for (Index g = 0, at = j; g < kAbreast && at < right; ++g, at += kWidth) {
          if (!empty(tops[g])) {
            first_[at / kWidth].filter(values[g], a + (at - left), pitch);
          } else {
            for (Index h = 0; h < kBand; ++h) store(a + h * pitch + (at - left), Vec{});
          }
        }
      }
      for (Index h = 0; h < kBand; ++h) {
        const Filter<Taps> filter(shifts[h]);
        const float* values = a + h * pitch + (busy.begin * kWidth + shifts[h].first - left);
        Vec* sums = b + (busy.begin - strip.begin) * kColumn + kHalo + h;
        _Pragma("GCC unroll 2") for (Index n = 0; n < busy.end - busy.begin; ++n) {
          sums[n * kColumn] = filter.add(Vec{}, values + n * kWidth);
        }
      }
      for (Index first = busy.begin; first < busy.end; first += kAbreast) {
        Index tops[kAbreast];
        Vec values[kAbreast][kBand];
        std::fill_n(tops, kAbreast, out_.rows);
        for (Index g = first; g < lesser(first + kAbreast, busy.end); ++g) {
          Vec* column = b + (g - strip.begin) * kColumn;
          outer[g].filter(column, reinterpret_cast<float*>(values[g - first]), kWidth);
          tops[g - first] = row - kHalo - outer[g].first;
          PCAET_UNROLL
          for (Index h = 0; h < kHalo; ++h) column[h] = column[kBand + h];
        }
        out_.write(y, first * kWidth, tops, values, add);
      }
    }
  }

 private:
  Side<const float> in_;
  Side<float> out_;
  Buffer<Group> first_, third_;
  Index top_;  // the first row of B that reaches the output
  std::vector<Shift<Taps>> second_;
  Index pitch_;
  Buffer<float> a_;  // a band of A, by rows
  Buffer<Vec> b_;    // one of B by groups, each under the last rows of the band above
};

template <int Taps>
void shear(int threads, Index planes, const ShearGeometry& geometry, bool transpose, float scale,
           bool add, Side<const float> in, Side<float> out) {
  // The strips change no bit of the result, so they are cut to give each thread as many.
  const Index columns = out.first.columns, groups = ceil_div(columns, kWidth);
  // Planes that lie between each other share their cache lines, so one thread takes them all.
  const Index apart = out.y_step == 1 ? 1 : planes;
  const Index shares = apart < 4 * threads ? threads / std::gcd(apart, threads) : 1;
  const Index wanted =
      round_up(ceil_div(columns, kStrip), lesser(shares, ceil_div(columns, 2 * kBand)));
  const Index most = round_up(ceil_div(groups, wanted), kAbreast), strips = ceil_div(groups, most);
  std::vector<std::optional<Shears<Taps>>> own(std::size_t(lesser(threads, planes * strips)));
  parallel_for(threads, planes * strips, [&](Index task, int worker) {
    auto& shears = own[std::size_t(worker)];
    if (!shears) shears.emplace(geometry, transpose, scale, in, out, most);
    const Index first = task / planes * most;
    shears->sweep(task % planes, {first, lesser(first + most, groups)}, add);
  });
}

}  // namespace

void project_planes(int threads, Exchanged<const float> volume, const Rotation& rotation,
                    Exchanged<float> slices) {
  const ShearGeometry geometry(volume.nz, volume.nx, rotation, slices.nx);
  const auto run = rotation.taps == kLinearTaps ? shear<kLinearTaps> : shear<kSincTaps>;
  run(threads, volume.ny, geometry, false, 1.0f, false, Side<const float>::volume(volume, geometry),
      Side<float>::slices(slices, rotation));
}

void project_planes_adjoint(int threads, Exchanged<const float> slices, const Rotation& rotation,
                            float scale, bool accumulate, Exchanged<float> volume) {
  const ShearGeometry geometry(volume.nz, volume.nx, rotation, slices.nx);
  const auto run = rotation.taps == kLinearTaps ? shear<kLinearTaps> : shear<kSincTaps>;
  run(threads, volume.ny, geometry, true, scale, accumulate,
      Side<const float>::slices(slices, rotation), Side<float>::volume(volume, geometry));
}

}  // namespace pcaet::cpu::PCAET_ISA

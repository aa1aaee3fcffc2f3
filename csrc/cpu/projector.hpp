// Three-shear rotation fused with binning, and its transpose. See common/shear.hpp for A and B.
//
// A task is one block of Lanes rows of y, so every value below is whole vectors and every
// weight a scalar. A block is swept in bands of kRows rows of A and B, each from left to right:
// one z pass feeds columns into a small ring, the x pass turns the ring into a tile, and the other
// z pass drains the tile. Ring and tile stay in the first-level cache, and no rotated volume
// exists.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "common/shear.hpp"
#include "cpu/staging.hpp"

namespace pcaet::cpu::PCAET_ISA {

// Taller bands read fewer source rows twice, but a column of one must fit in the registers.
constexpr int kRows = kWidth == 16 ? 16 : 8;
constexpr int kTile = 8;   // columns
constexpr int kRing = 32;  // columns: a tile, the taps, and the skew of a band at 45 degrees
static_assert(kTile + kSincTaps + kRows * 3 / 4 <= kRing);
// Columns ahead at which the volume is prefetched. The hardware cannot follow a sheared column.
constexpr Index kAhead = 6;
// Addresses that differ by a multiple of this share a set of the first-level cache.
constexpr Index kCacheWay = 4096;

// Keeps the compiler from loading a value again for each of its uses.
PCAET_INLINE Vec in_register(Vec value) {
#if defined(__x86_64__)
  asm("" : "+v"(value));
#endif
  return value;
}

// Calls out(i, sum over k of weight[k] * in(i + k)) for i below Count, reading each input once.
template <int Count, int Taps, class In, class Out>
PCAET_INLINE void filter(const Vec (&weight)[Taps], const In& in, const Out& out) {
  Vec sums[Count];
  PCAET_UNROLL
  for (int n = 0; n < Count + Taps - 1; ++n) {
    const Vec value = in_register(in(n));
    PCAET_UNROLL
    for (int k = Taps - 1; k >= 0; --k) {
      const int i = n - k;
      if (i >= 0 && i < Count) sums[i] = k ? sums[i] + weight[k] * value : weight[0] * value;
    }
    if (n >= Taps - 1) out(n - (Taps - 1), sums[n - (Taps - 1)]);
  }
}

// The transpose of filter: calls out(n, value) for each of its Count + Taps - 1 inputs.
template <int Count, int Taps, class In, class Out>
PCAET_INLINE void spread(const Vec (&weight)[Taps], const In& in, const Out& out) {
  Vec values[Count];
  PCAET_UNROLL
  for (int n = 0; n < Count + Taps - 1; ++n) {
    if (n < Count) values[n] = in_register(in(n));
    Vec sum{};
    PCAET_UNROLL
    for (int k = Taps - 1; k >= 0; --k) {
      if (n - k >= 0 && n - k < Count) sum += weight[k] * values[n - k];
    }
    out(n, sum);
  }
}

// Calls body(lane, the weights as vectors) for each vector of a block's rows.
template <int Lanes, int Taps, class Body>
PCAET_INLINE void for_lanes(const Shift<Taps>& shift, const Body& body) {
  Vec weight[Taps];
  PCAET_UNROLL
  for (int k = 0; k < Taps; ++k) weight[k] = splat(shift.weight[k]);
  _Pragma("GCC unroll 1") for (int lane = 0; lane < Lanes; lane += kWidth) body(lane, weight);
}

// The x pass over one band. feed(j, column) writes the kRows rows of each column in
// `inputs`, and drain(columns, tile) takes those among `limits` that can differ from zero.
template <int Lanes, int Taps, class Feed, class Drain>
PCAET_INLINE void sweep(const Shift<Taps>* shifts, Range inputs, Range limits, const Feed& feed,
                        const Drain& drain) {
  alignas(64) float ring[kRing][kRows + 1][Lanes], tile[kTile][kRows][Lanes];
  const Index low = lesser(shifts[0].first, shifts[kRows - 1].first);
  const Index high = greater(shifts[0].first, shifts[kRows - 1].first) + Taps - 1;
  const Index begin = greater(inputs.begin - high, limits.begin);
  const Index end = lesser(inputs.end - low, limits.end);
  // The ring's columns are listed twice, so that a run of columns needs no wrapping.
  const float* columns[2 * kRing];
  for (int c = 0; c < 2 * kRing; ++c) columns[c] = ring[c % kRing][0];
  Index fed = begin + low;
  for (Index start = begin; start < end; start += kTile) {
    for (; fed < start + kTile + high; ++fed) {
      float* column = ring[fed & (kRing - 1)][0];
      if (fed >= inputs.begin && fed < inputs.end) {
        feed(fed, column);
      } else {
        PCAET_UNROLL
        for (int i = 0; i < kRows * Lanes; i += kWidth) store(column + i, Vec{});
      }
    }
    for (int h = 0; h < kRows; ++h) {
      const float* const* run = columns + ((start + shifts[h].first) & (kRing - 1));
      for_lanes<Lanes>(shifts[h], [&](int lane, const auto& weight) {
        const Index at = h * Lanes + lane;
        filter<kTile>(
            weight, [&](int n) { return load(run[n] + at); },
            [&](int t, Vec value) { store(tile[t][0] + at, value); });
      });
    }
    drain(Range{start, lesser(start + kTile, end)}, tile);
  }
}

// All the weights and bounds of one rotation. They are the same for every block. With `Summed`
// there is one slice of all the rows, whose sum the last pass would not change.
template <int Taps, int Lanes, bool Summed = false>
class Projector {
 public:
  Projector(ConstStack volume, const Rotation& rotation, ConstStack slices, float scale)
      : geometry_(volume.nz, volume.nx, rotation, slices.nx),
        factor_(lesser(rotation.factor, rotation.depth)),
        bins_(ceil_div(rotation.depth, factor_)),
        span_(factor_ + Taps - 1 + 2 * (kRows - 1)),
        slice_pitch_(block_pitch<Lanes>(slices)) {
    const auto offset = [&](Index i, Index j) {
      return (geometry_.volume_z(i, j) * block_pitch<Lanes>(volume) + geometry_.volume_x(i, j)) *
             Lanes;
    };
    row_stride_ = offset(1, 0) - offset(0, 0);
    crowded_ = row_stride_ * Index(sizeof(float)) % kCacheWay == 0;
    columns_.reserve(std::size_t(geometry_.columns));
    for (Index j = 0; j < geometry_.columns; ++j) {
      columns_.push_back(
          {make_shift<Taps>(geometry_.first_shift(j)), geometry_.support(j), offset(0, j)});
    }
    if (!Summed) plan_bins(scale);
    plan_bands();
  }

  void forward(int threads, Exchanged<const float> volume, Exchanged<float> slices) const {
    for_blocks<Lanes>(threads, volume, slices, false,
                      [&](const float* in, float* out) { forward_block(in, out); });
  }

  void adjoint(int threads, Exchanged<const float> slices, bool accumulate,
               Exchanged<float> volume) const {
    for_blocks<Lanes>(threads, slices, volume, accumulate,
                      [&](const float* in, float* out) { adjoint_block(in, out); });
  }

  // Both take one block of each stack, as for_blocks gives it, and add to their output.
  void add_forward(const float* volume, float* slices) const { forward_block(volume, slices); }
  void add_adjoint(const float* slices, float* volume) const { adjoint_block(slices, volume); }

 private:
  static constexpr int kVectors = Lanes / kWidth;
  static constexpr int kReach = kRows + Taps - 1;  // source rows under one column of a band

  struct Column {
    Shift<Taps> shift;
    Range support;
    Index offset;
  };
  struct Band {
    Index row;
    Range columns;  // of the source
    Range reached;  // the columns of the slices
    Shift<Taps> shifts[kRows];
  };
  template <class T, bool Whole>
  struct Voxels {
    T* data;
    Index offset, stride, begin, end;
    PCAET_INLINE bool exists(int n) const { return Whole || (n >= begin && n < end); }
    PCAET_INLINE T* at(int n) const { return data + (offset + n * stride); }
  };

  __attribute__((flatten)) void forward_block(const float* volume, float* slices) const {
    for (const Band& band : bands_) {
      const auto feed = [&](Index j, float* column) {
        prefetch(volume, band, j + kAhead);
        with_source(volume, band, j, [&](const auto& voxel) {
          for_lanes<Lanes>(columns_[j].shift, [&](int lane, const auto& weight) {
            filter<kRows>(
                weight, [&](int n) { return voxel.exists(n) ? load(voxel.at(n) + lane) : Vec{}; },
                [&](int h, Vec value) { store(column + h * Lanes + lane, value); });
          });
        });
      };
      const auto drain_column = [&](Index j, const float* column) {
        for_bins(band, j, [&](Index offset, const float* weight) {
          // Independent sums hide the latency of a multiply-add.
          constexpr int kChains = kVectors > 1 ? 2 : 4;
          Vec parts[kVectors][kChains];
          PCAET_UNROLL
          for (int h = 0; h < kRows; ++h) {
            const Vec w = splat(weight[h]);
            PCAET_UNROLL
            for (int v = 0; v < kVectors; ++v) {
              const Vec term = w * load(column + h * Lanes + v * kWidth);
              parts[v][h % kChains] = h < kChains ? term : parts[v][h % kChains] + term;
            }
          }
          PCAET_UNROLL
          for (int v = 0; v < kVectors; ++v) {
            float* sum = slices + offset + v * kWidth;
            store(sum, load(sum) + std::accumulate(parts[v] + 1, parts[v] + kChains, parts[v][0]));
          }
        });
      };
      const auto drain = [&](Range run, const auto& tile) {
        for (Index j = run.begin; j < run.end; ++j) drain_column(j, tile[j - run.begin][0]);
      };
      sweep<Lanes>(band.shifts, band.columns, band.reached, feed, drain);
    }
  }

  __attribute__((flatten)) void adjoint_block(const float* slices, float* volume) const {
    for (const Band& band : bands_) {
      const auto feed = [&](Index j, float* column) {
        for (int lane = 0; lane < Lanes; lane += kWidth) {
          Vec sums[kRows] = {};
          for_bins(band, j, [&](Index offset, const float* weight) {
            const Vec value = load(slices + offset + lane);
            PCAET_UNROLL
            for (int h = 0; h < kRows; ++h) sums[h] += weight[h] * value;
          });
          PCAET_UNROLL
          for (int h = 0; h < kRows; ++h) store(column + h * Lanes + lane, sums[h]);
        }
      };
      const auto drain = [&](Range run, const auto& tile) {
        if (crowded_ && add_by_rows(band, run, tile, volume)) return;
        for (Index j = run.begin; j < run.end; ++j) {
          prefetch(volume, band, j + kAhead);
          with_source(volume, band, j, [&](const auto& voxel) {
            add_column<true>(j, tile[j - run.begin][0], voxel);
          });
        }
      };
      Shift<Taps> shifts[kRows];
      for (int h = 0; h < kRows; ++h) shifts[h] = transposed(band.shifts[h]);
      sweep<Lanes>(shifts, band.reached, band.columns, feed, drain);
    }
  }

  // The transpose of the first pass, for column j.
  template <bool Adds, class Target>
  PCAET_INLINE void add_column(Index j, const float* column, const Target& voxel) const {
    for_lanes<Lanes>(columns_[j].shift, [&](int lane, const auto& weight) {
      spread<kRows>(
          weight, [&](int h) { return load(column + h * Lanes + lane); },
          [&](int n, Vec value) {
            if (voxel.exists(n))
              store(voxel.at(n) + lane, Adds ? load(voxel.at(n) + lane) + value : value);
          });
    });
  }

  // Adds a tile row by row, unless it is at the edge of the support. Column by column, crowded rows
  // would push each other out of the cache between the load and the store.
  template <class Tile>
  PCAET_INLINE bool add_by_rows(const Band& band, Range run, const Tile& tile,
                                float* volume) const {
    if (run.end - run.begin < kTile) return false;
    float* tops[kTile];
    for (int t = 0; t < kTile; ++t) {
      const Column& column = columns_[run.begin + t];
      const Index top = band.row + column.shift.first;
      if (top < column.support.begin || top + kReach > column.support.end) return false;
      tops[t] = volume + column.offset + top * row_stride_;
    }
    alignas(64) float sums[kTile][kReach][Lanes];
    for (int t = 0; t < kTile; ++t) {
      prefetch(volume, band, run.begin + t + kAhead + kTile);
      add_column<false>(run.begin + t, tile[t][0], Voxels<float, true>{sums[t][0], 0, Lanes, 0, 0});
    }
    for (Index n = 0, offset = 0; n < kReach; ++n, offset += row_stride_) {
      PCAET_UNROLL
      for (int t = 0; t < kTile; ++t) {
        PCAET_UNROLL
        for (int lane = 0; lane < Lanes; lane += kWidth) {
          store(tops[t] + offset + lane, load(tops[t] + offset + lane) + load(sums[t][n] + lane));
        }
      }
    }
    return true;
  }

  void plan_bands() {
    const auto rows = [](const Column& column) {
      return Range{column.support.begin - column.shift.first - (Taps - 1),
                   column.support.end - column.shift.first};
    };
    Range all = rows(columns_[0]);
    for (const Column& column : columns_) {
      all = {lesser(all.begin, rows(column).begin), greater(all.end, rows(column).end)};
    }
    for (Index row = all.begin; row < all.end; row += kRows) {
      const Range none{geometry_.width, 0}, every{0, geometry_.width};
      bands_.push_back({row, {geometry_.columns, 0}, Summed ? every : none, {}});
    }
    // Puts column j into one of the ranges of each band that meets some rows.
    const auto enter = [&](Range Band::* member, Index j, Range met) {
      const Index last = ceil_div(lesser(met.end, all.end) - all.begin, kRows);
      for (Index n = greater(met.begin - all.begin, 0) / kRows; n < last; ++n) {
        Range& columns = bands_[std::size_t(n)].*member;
        columns = {lesser(columns.begin, j), j + 1};
      }
    };
    for (Index j = 0; j < geometry_.columns; ++j) enter(&Band::columns, j, rows(columns_[j]));
    for (Index j = 0; !Summed && j < geometry_.width; ++j) {
      enter(&Band::reached, j, {third_first_[j], third_first_[j] + geometry_.depth + Taps - 1});
    }
    const auto idle = [](const Band& band) { return band.reached.begin >= band.reached.end; };
    bands_.erase(std::remove_if(bands_.begin(), bands_.end(), idle), bands_.end());
    for (Band& band : bands_) {
      for (int h = 0; h < kRows; ++h) {
        band.shifts[h] = make_shift<Taps>(geometry_.second_shift(band.row + h));
      }
    }
  }

  // The third shift convolved with a bin's box, for a whole bin and for the last, with zeros on
  // both sides so that a band reads kRows weights wherever it meets the bin.
  void plan_bins(float scale) {
    for (Index z = 0; z < geometry_.depth; ++z) bin_of_.push_back(z / factor_);
    bin_weights_.resize(std::size_t(geometry_.width * 2 * span_));
    for (Index j = 0; j < geometry_.width; ++j) {
      const Shift<Taps> shift = make_shift<Taps>(geometry_.third_shift(j));
      third_first_.push_back(shift.first);
      for (Index last = 0; last < 2; ++last) {
        float* weight = &bin_weights_[(last * geometry_.width + j) * span_ + kRows - 1];
        for (Index z = 0; z < (last ? geometry_.depth - (bins_ - 1) * factor_ : factor_); ++z) {
          for (int k = 0; k < Taps; ++k) weight[z + k] += scale * shift.weight[k];
        }
      }
    }
  }

  // Calls body(offset in the slices, kRows weights) for each bin that column j of the band meets.
  template <class Body>
  PCAET_INLINE void for_bins(const Band& band, Index j, const Body& body) const {
    if constexpr (Summed) {
      float ones[kRows];
      std::fill_n(ones, kRows, 1.0f);
      return body(j * Lanes, ones);
    }
    const Index top = band.row - third_first_[j], width = geometry_.width;
    const Index low = greater(top - (Taps - 1), 0), high = lesser(top + kRows, geometry_.depth) - 1;
    if (low > high) return;
    for (Index bin = bin_of_[low], last = bin_of_[high]; bin <= last; ++bin) {
      const Index table = (bin == bins_ - 1 ? width + j : j) * span_;
      body((bin * slice_pitch_ + j) * Lanes,
           &bin_weights_[table + kRows - 1 + top - bin * factor_]);
    }
  }

  // Calls body with the source voxels under column j of the band, unchecked where all exist.
  template <class T, class Body>
  PCAET_INLINE void with_source(T* volume, const Band& band, Index j, const Body& body) const {
    const Column& column = columns_[j];
    const Index top = band.row + column.shift.first, offset = column.offset + top * row_stride_;
    const Index begin = column.support.begin - top, end = column.support.end - top;
    if (begin <= 0 && end >= kReach) {
      body(Voxels<T, true>{volume, offset, row_stride_, begin, end});
    } else {
      body(Voxels<T, false>{volume, offset, row_stride_, begin, end});
    }
  }

  PCAET_INLINE void prefetch(const float* volume, const Band& band, Index j) const {
    if (j >= band.columns.end) return;
    with_source(volume, band, j, [](const auto& voxel) {
      PCAET_UNROLL
      for (int n = Taps - 1; n < kReach; ++n) {  // the band above has fetched the first rows
        if (voxel.exists(n)) __builtin_prefetch(voxel.at(n), 0, 2);
      }
    });
  }

  ShearGeometry geometry_;
  Index factor_, bins_, span_, slice_pitch_, row_stride_;
  bool crowded_;  // the rows of a column share one set of the first-level cache
  std::vector<Column> columns_;
  std::vector<Band> bands_;
  std::vector<Index> third_first_, bin_of_;
  std::vector<float> bin_weights_;
};

}  // namespace pcaet::cpu::PCAET_ISA

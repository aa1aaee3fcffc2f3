// Three-shear rotation fused with binning, and its transpose. See common/shear.hpp for A and B.
//
// A task is one block of Lanes rows of y, so every value below is whole vectors and every
// weight a scalar. A block is swept in bands of kRows rows of A and B, each from left to right:
// one z pass feeds columns into a small ring, the x pass turns the ring into a tile, and the other
// z pass drains the tile. Ring and tile stay in the first-level cache, and no rotated volume
// exists.
#include <algorithm>
#include <vector>

#include "cpu/kernels.hpp"
#include "cpu/staging.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// Taller bands read fewer source rows twice, but a column of one must fit in the registers.
constexpr int kRows = kWidth == 16 ? 16 : 8;
constexpr int kTile = 8;   // columns
constexpr int kRing = 32;  // columns: a tile, the taps, and the skew of a band at 45 degrees
static_assert(kTile + kSincTaps + kRows * 3 / 4 <= kRing);
// Columns ahead at which the volume is prefetched. The hardware cannot follow a sheared column.
constexpr Index kAhead = 6;

// out[i] = sum over k of weight[k] * in(i + k), reading each input once.
template <int Count, int Taps, class In>
PCAET_INLINE void filter(const float (&weight)[Taps], const In& in, Vec (&out)[Count]) {
  Vec w[Taps];
  PCAET_UNROLL
  for (int k = 0; k < Taps; ++k) w[k] = splat(weight[k]);
  PCAET_UNROLL
  for (int n = 0; n < Count + Taps - 1; ++n) {
    const Vec value = in(n);
    PCAET_UNROLL
    for (int k = 0; k < Taps; ++k) {
      if (n - k >= 0 && n - k < Count) out[n - k] = k ? out[n - k] + w[k] * value : w[0] * value;
    }
  }
}

// The transpose of filter: calls out(n, value) for each of its Count + Taps - 1 inputs.
template <int Count, int Taps, class Out>
PCAET_INLINE void spread(const float (&weight)[Taps], const Vec (&in)[Count], const Out& out) {
  Vec w[Taps];
  PCAET_UNROLL
  for (int k = 0; k < Taps; ++k) w[k] = splat(weight[k]);
  PCAET_UNROLL
  for (int n = 0; n < Count + Taps - 1; ++n) {
    Vec value{};
    PCAET_UNROLL
    for (int k = 0; k < Taps; ++k) {
      if (n - k >= 0 && n - k < Count) value += w[k] * in[n - k];
    }
    out(n, value);
  }
}

template <int Taps>
Shift<Taps> transposed(Shift<Taps> shift) {
  shift.first = -shift.first - (Taps - 1);
  std::reverse(shift.weight, shift.weight + Taps);
  return shift;
}

// The x pass over one band. feed(j, lane, column) supplies the columns in `inputs`, and
// drain(j, lane, column) takes those among `width` that can differ from zero.
template <int Lanes, int Taps, class Feed, class Drain>
PCAET_INLINE void sweep(const Shift<Taps>* shifts, Range inputs, Range limits, const Feed& feed,
                        const Drain& drain) {
  // The spare columns keep the rows out of each other's cache sets.
  alignas(64) float ring[kRows][kRing + 1][Lanes], tile[kTile][kRows][Lanes];
  const Index low = lesser(shifts[0].first, shifts[kRows - 1].first);
  const Index high = greater(shifts[0].first, shifts[kRows - 1].first) + Taps - 1;
  const Index begin = greater(inputs.begin - high, limits.begin);
  const Index end = lesser(inputs.end - low, limits.end);
  Index fed = begin + low;
  for (Index start = begin; start < end; start += kTile) {
    for (; fed < start + kTile + high; ++fed) {
      for (int lane = 0; lane < Lanes; lane += kWidth) {
        Vec column[kRows] = {};
        if (fed >= inputs.begin && fed < inputs.end) feed(fed, lane, column);
        PCAET_UNROLL
        for (int h = 0; h < kRows; ++h) store(ring[h][fed & (kRing - 1)] + lane, column[h]);
      }
    }
    for (int h = 0; h < kRows; ++h) {
      const Index first = start + shifts[h].first;
      for (int lane = 0; lane < Lanes; lane += kWidth) {
        Vec row[kTile];
        filter(
            shifts[h].weight,
            [&](int n) { return load(ring[h][(first + n) & (kRing - 1)] + lane); }, row);
        PCAET_UNROLL
        for (int t = 0; t < kTile; ++t) store(tile[t][h] + lane, row[t]);
      }
    }
    for (Index j = start; j < lesser(start + kTile, end); ++j) {
      for (int lane = 0; lane < Lanes; lane += kWidth) {
        Vec column[kRows];
        PCAET_UNROLL
        for (int h = 0; h < kRows; ++h) column[h] = load(tile[j - start][h] + lane);
        drain(j, lane, column);
      }
    }
  }
}

// All the weights and bounds of one projection. They are the same for every block.
template <int Taps, int Lanes>
class Projector {
 public:
  Projector(ConstStack volume, const Projection& projection, ConstStack slices, float scale)
      : geometry_(volume.nz, volume.nx, projection, slices.nx),
        factor_(lesser(projection.factor, projection.depth)),
        bins_(ceil_div(projection.depth, factor_)),
        span_(factor_ + Taps - 1 + 2 * (kRows - 1)),
        slice_pitch_(block_pitch<Lanes>(slices)) {
    const auto offset = [&](Index i, Index j) {
      return (geometry_.volume_z(i, j) * block_pitch<Lanes>(volume) + geometry_.volume_x(i, j)) *
             Lanes;
    };
    row_stride_ = offset(1, 0) - offset(0, 0);
    for (Index j = 0; j < geometry_.columns; ++j) {
      columns_.push_back(
          {make_shift<Taps>(geometry_.first_shift(j)), geometry_.support(j), offset(0, j)});
    }
    plan_bands();
    plan_bins(scale);
  }

  void forward(int threads, ConstStack volume, Stack slices) const {
    for_blocks<Lanes>(threads, volume, slices, false,
                      [&](const float* in, float* out) { forward_block(in, out); });
  }

  void adjoint(int threads, ConstStack slices, bool accumulate, Stack volume) const {
    for_blocks<Lanes>(threads, slices, volume, accumulate,
                      [&](const float* in, float* out) { adjoint_block(in, out); });
  }

 private:
  // Both take one block of each stack, as for_blocks gives it, and add to their output.
  void forward_block(const float* volume, float* slices) const {
    for (const Band& band : bands_) {
      const auto feed = [&](Index j, int lane, Vec(&column)[kRows]) {
        if (lane == 0) prefetch(volume, band, j + kAhead);
        with_source(volume + lane, band, j, [&](const auto& voxel) {
          const auto in = [&](int n) { return voxel.exists(n) ? load(voxel.at(n)) : Vec{}; };
          filter(columns_[j].shift.weight, in, column);
        });
      };
      const auto drain = [&](Index j, int lane, const Vec(&column)[kRows]) {
        for_bins(band, j, [&](Index offset, const float* weight) {
          Vec parts[4] = {load(slices + offset + lane)};  // four chains hide the latency
          PCAET_UNROLL
          for (int h = 0; h < kRows; ++h) parts[h % 4] += weight[h] * column[h];
          store(slices + offset + lane, (parts[1] + parts[2]) + (parts[3] + parts[0]));
        });
      };
      sweep<Lanes>(band.shifts, band.columns, {0, geometry_.width}, feed, drain);
    }
  }

  void adjoint_block(const float* slices, float* volume) const {
    for (const Band& band : bands_) {
      const auto feed = [&](Index j, int lane, Vec(&column)[kRows]) {
        for_bins(band, j, [&](Index offset, const float* weight) {
          const Vec value = load(slices + offset + lane);
          PCAET_UNROLL
          for (int h = 0; h < kRows; ++h) column[h] += weight[h] * value;
        });
      };
      const auto drain = [&](Index j, int lane, const Vec(&column)[kRows]) {
        if (lane == 0) prefetch(volume, band, j + kAhead);
        with_source(volume + lane, band, j, [&](const auto& voxel) {
          spread(columns_[j].shift.weight, column, [&](int n, Vec value) {
            if (voxel.exists(n)) store(voxel.at(n), load(voxel.at(n)) + value);
          });
        });
      };
      Shift<Taps> shifts[kRows];
      std::transform(band.shifts, band.shifts + kRows, shifts, transposed<Taps>);
      sweep<Lanes>(shifts, {0, geometry_.width}, band.columns, feed, drain);
    }
  }

  static constexpr int kReach = kRows + Taps - 1;  // source rows under one column of a band

  struct Column {
    Shift<Taps> shift;
    Range support;
    Index offset;
  };
  struct Band {
    Index row;
    Range columns;  // of the source
    Shift<Taps> shifts[kRows];
  };
  template <class T, bool Whole>
  struct Voxels {
    T* data;
    Index offset, stride, begin, end;
    PCAET_INLINE bool exists(int n) const { return Whole || (n >= begin && n < end); }
    PCAET_INLINE T* at(int n) const { return data + (offset + n * stride); }
  };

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
      Band band{row, {geometry_.columns, 0}, {}};
      for (Index j = 0; j < geometry_.columns; ++j) {
        if (rows(columns_[j]).begin < row + kRows && rows(columns_[j]).end > row) {
          band.columns = {lesser(band.columns.begin, j), j + 1};
        }
      }
      for (int h = 0; h < kRows; ++h) {
        band.shifts[h] = make_shift<Taps>(geometry_.second_shift(row + h));
      }
      bands_.push_back(band);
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
  std::vector<Column> columns_;
  std::vector<Band> bands_;
  std::vector<Index> third_first_, bin_of_;
  std::vector<float> bin_weights_;
};

template <int Lanes, class Body>
void with_taps(ConstStack volume, const Projection& projection, ConstStack slices, float scale,
               const Body& body) {
  if (projection.taps == kLinearTaps) {
    body(Projector<kLinearTaps, Lanes>(volume, projection, slices, scale));
  } else {
    body(Projector<kSincTaps, Lanes>(volume, projection, slices, scale));
  }
}

// Two plain stacks are staged in the thinnest blocks, which are likeliest to stay in the cache.
template <class Body>
void with_projector(ConstStack volume, const Projection& projection, ConstStack slices, float scale,
                    const Body& body) {
  if (volume.packed || slices.packed) {
    with_taps<kLanes>(volume, projection, slices, scale, body);
  } else {
    with_taps<kWidth>(volume, projection, slices, scale, body);
  }
}

}  // namespace

void Kernels::project(ConstStack volume, const Projection& projection, Stack slices) {
  with_projector(volume, projection, slices, 1.0f,
                 [&](const auto& projector) { projector.forward(threads_, volume, slices); });
}

void Kernels::project_adjoint(ConstStack slices, const Projection& projection, float scale,
                              bool accumulate, Stack volume) {
  with_projector(volume, projection, slices, scale, [&](const auto& projector) {
    projector.adjoint(threads_, slices, accumulate, volume);
  });
}

}  // namespace pcaet::cpu::PCAET_ISA

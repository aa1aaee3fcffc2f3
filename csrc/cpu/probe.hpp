// One thread's probe at one position of a scan: through the slices to its far field, and back.
//
// A probe's wave fits in a core's own cache, so a thread takes it through all the passes of
// propagation.hpp. The modes go together, and share the transmission.
#pragma once

#include "common/loss.hpp"
#include "common/scan.hpp"
#include "cpu/multislice.hpp"
#include "cpu/propagation.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// Calls body(x in the window, x in the slices, length) for each run of a row that does not wrap.
template <class Body>
PCAET_INLINE void for_runs(Index first, Index length, Index period, const Body& body) {
  for (Index x = 0; x < length; first = 0) {
    const Index run = lesser(length - x, period - first);
    body(x, first, run);
    x += run;
  }
}

// The far field's layout: strips of kx in order, each a line along ky in the FFT's own order.
struct FarField {
  FarField(const WaveGrid& grid, const FreeSpace& space)
      : strips(ceil_div(grid.nx, kWidth)),
        size(strips * grid.ny),
        columns(std::size_t(strips)),
        along_y(std::size_t(round_up(grid.ny, kWidth))),
        along_x(std::size_t(strips * kWidth)),
        weights(size) {
    const auto radians = [](Index k, Index n) {
      return float(2 * kPi * double(WaveGrid::signed_bin(k, n)) / double(n));
    };
    for (Index ky = 0; ky < grid.ny; ++ky) {
      along_y[space.fft_y.place(ky)] = radians(ky, grid.ny);
    }
    const float weight = float(grid.nx) / float(grid.ny);
    for (Index kx = 0; kx < strips * kWidth; ++kx) {
      columns[kx / kWidth][kx % kWidth] = Propagator::place(grid, space.fft_x, kx);
      along_x[kx] = radians(kx, grid.nx);
      for (Index place = 0; place < grid.ny; ++place) {
        const bool passes = kx < grid.nx && grid.rate(space.height(place), kx) != kBlocked;
        weights[kx / kWidth * grid.ny + place][kx % kWidth] = passes ? weight : 0;
      }
    }
  }

  Index strips, size;
  std::vector<WaveImage::Columns> columns;  // where each strip lies in a row
  std::vector<float> along_y, along_x;      // the frequencies, in radians for each pixel
  // From the power of a wave, as the passes normalise it, to the pattern. The last propagation
  // only turns the phases, so all that is left of it is zero beyond the band limit.
  Buffer<Vec> weights;
};

// Where a position's waves are kept, as [slice][strip][mode] just after the slice. Null for
// nowhere.
struct Kept {
  Wave* waves;
  bool streams;
};

// One thread's waves, at one position at a time.
class Probe {
 public:
  Probe(const WaveGrid& grid, Index modes, const FarField& far)
      : grid_(grid),
        ny_(grid.ny),
        nx_(grid.nx),
        modes_(modes),
        strips_(ceil_div(ny_, kWidth)),
        far_(far),
        space_(grid),
        lines_(int(modes), ny_),
        scratch_(kScratch, nx_),
        ramp_y_(ceil_div(ny_, kWidth)),
        ramp_x_(far.strips),
        pitch_(ny_ + kLanes / kWidth),
        pattern_(far.strips * pitch_) {
    for (Index mode = 0; mode < modes; ++mode) waves_.emplace_back(ny_, nx_);
  }

  // Between an image [y][x] and its spectrum. Each includes the normalisation of both.
  void to_spectrum(const Complex* image, Wave* spectrum) const {
    const WaveImage& wave = waves_[0];
    for (Index s = 0; s < strips_; ++s) {
      wave.read(s, image, ny_, nx_);
      space_.fft_x.forward_unordered(wave.strip(s));
    }
    for (Index s = 0; s < far_.strips; ++s) {
      const Wave* line = column(0, s);
      for (Index place = 0; place < ny_; ++place) *spectrum++ = line[place] * norm();
    }
  }
  void to_image(const Wave* spectrum, Complex* image) const {
    const WaveImage& wave = waves_[0];
    for (Index s = 0; s < far_.strips; ++s) {
      for (Index place = 0; place < ny_; ++place) lines_.of(0)[place] = *spectrum++ * norm();
      leave_column(0, s);
    }
    for (Index s = 0; s < strips_; ++s) {
      space_.fft_x.inverse_unordered(wave.strip(s));
      wave.write(s, image, ny_, nx_);
    }
  }

  // Of the waves that one position keeps.
  static Index kept_size(const WaveGrid& grid, Index modes) {
    return grid.kept_slices * ceil_div(grid.ny, kWidth) * modes * grid.nx;
  }
  // Room for them, for a backward pass that follows at once.
  Kept own() {
    const Index size = kept_size(grid_, modes_);
    if (!own_) own_ = Buffer<Wave>(size);
    return {own_.get(), size * Index(sizeof(Wave)) > kCachedBytes};
  }

  // Takes the modes' `spectra` to one position, and through all but the last column pass.
  void forward(const Scan& scan, Index position, const Wave* spectra, Kept kept) {
    go_to(scan, position, kept);
    enter(spectra);
    for (Index m = 0; m < scan.phases.nz; ++m) {
      if (m > 0) propagate<false>(scan.spacing[m - 1]);
      for (Index s = 0; s < strips_; ++s) transmit(scan, m, s);
    }
    finish_streams();
  }

  // The same, from the waves that an earlier forward() has kept.
  void resume(const Scan& scan, Index position, Kept from) {
    go_to(scan, position, from);
    for (Index s = 0; s < strips_; ++s) {
      for (Index mode = 0; mode < modes_; ++mode) {
        std::copy_n(kept(scan.phases.nz - 1, s, mode), nx_, waves_[mode].strip(s));
        space_.leave_row(waves_[mode].strip(s));
      }
    }
  }

  void read(float* pattern) const {
    for (Index s = 0; s < far_.strips; ++s)
      detect(s, [](Index, Vec& pixels, Vec intensity) { pixels = intensity; });
    for_pattern(
        [&](Vec pixels, Index at, Index count) { store_first(pattern + at, pixels, count); });
  }

  // Returns the loss, and replaces the waves by their cotangents.
  template <Loss Kind>
  double compare(const float* measured) const {
    for_pattern(
        [&](Vec& pixels, Index at, Index count) { pixels = load_first(measured + at, count); });
    double loss = 0;
    for (Index s = 0; s < far_.strips; ++s) {
      const IntVec exists = first_lanes(nx_ - s * kWidth);
      const Vec* weights = &far_.weights[s * ny_];
      Vec total{};
      detect(s, [&](Index place, Vec pixels, Vec intensity) {
        const auto term = pixel_loss<Math>(Kind, intensity, pixels).where(exists);
        total += term.value;
        const Vec slope = term.slope * weights[place];
        for (int mode = 0; mode < modes_; ++mode) lines_.of(mode)[place] *= slope;
      });
      loss += double(sum(total));
      for (int mode = 0; mode < modes_; ++mode) leave_column(mode, s);
    }
    return loss;
  }

  // Writes the gradient by the window's phases. Unless `by_spectra` is null, it gets that by the
  // `spectra`, and `by_position` that by the position.
  void backward(const Scan& scan, Phases by_window, const Wave* spectra, Wave* by_spectra,
                double* by_position) {
    for (Index m = scan.phases.nz - 1; m >= 0; --m) {
      for (Index s = 0; s < strips_; ++s) transmit_back(scan, m, s, by_window, by_spectra);
      if (m > 0) propagate<true>(scan.spacing[m - 1]);
    }
    if (by_spectra) leave(spectra, by_spectra, by_position);
  }

 private:
  enum Scratch { kWrapped, kPhases, kTransmission, kProducts, kScratch };

  float norm() const { return float(1 / (double(ny_) * double(nx_))); }
  Wave* kept(Index m, Index s, Index mode) const {
    return advanced(kept_.waves, ((m * strips_ + s) * modes_ + mode) * nx_);
  }

  // Strip s of a mode's far field, in that mode's line; and the transpose.
  Wave* column(int mode, Index s) const {
    waves_[mode].gather(far_.columns[s], lines_.of(mode));
    space_.fft_y.forward_unordered(lines_.of(mode));
    return lines_.of(mode);
  }
  void leave_column(int mode, Index s) const {
    space_.fft_y.inverse_unordered(lines_.of(mode));
    waves_[mode].scatter(lines_.of(mode), far_.columns[s]);
  }

  // Calls body(a vector of pattern_, its first pixel in a plain pattern, the pixels left in that
  // row) in the plain order, as memory is slow to read or write across the rows.
  template <class Body>
  PCAET_INLINE void for_pattern(const Body& body) const {
    for (Index ky = 0, nx = nx_, pitch = pitch_; ky < ny_; ++ky) {
      Vec* pixels = &pattern_[space_.fft_y.place(ky)];
      for (Index x = 0; x < nx; x += kWidth, pixels += pitch) body(*pixels, ky * nx + x, nx - x);
    }
  }

  // Calls body(place, its vector of pattern_, intensity) along strip s of the far field.
  template <class Body>
  PCAET_INLINE void detect(Index s, const Body& body) const {
    for (int mode = 0; mode < modes_; ++mode) column(mode, s);
    const Vec* weights = &far_.weights[s * ny_];
    Vec* pixels = &pattern_[s * pitch_];
    for (Index place = 0, ny = ny_; place < ny; ++place) {
      Vec power = squared(lines_.of(0)[place]);
      for (int mode = 1; mode < modes_; ++mode) power += squared(lines_.of(mode)[place]);
      body(place, pixels[place], power * weights[place]);
    }
  }

  // The Fourier shift by the rest of the position is a ramp of phase along each axis.
  PCAET_INLINE Wave ramp(Wave along_x, Index place) const {
    const float* parts = floats(&ramp_y_[place / kWidth]) + place % kWidth;
    return along_x * Complex{parts[0], parts[kWidth]};
  }

  void go_to(const Scan& scan, Index position, Kept kept) {
    rows_ = scan.rows(grid_, position), columns_ = scan.columns(grid_, position), kept_ = kept;
    for (Index s = 0; s < strips_; ++s) {
      sincos(-rows_.rest * load(&far_.along_y[s * kWidth]), ramp_y_[s].i, ramp_y_[s].r);
    }
    for (Index s = 0; s < far_.strips; ++s) {
      sincos(-columns_.rest * load(&far_.along_x[s * kWidth]), ramp_x_[s].i, ramp_x_[s].r);
    }
  }

  void enter(const Wave* spectra) const {
    for (int mode = 0; mode < modes_; ++mode) {
      Wave* line = lines_.of(mode);
      for (Index s = 0, ny = ny_; s < far_.strips; ++s, spectra += ny) {
        const Wave along_x = ramp_x_[s];
        for (Index place = 0; place < ny; ++place) {
          line[place] = spectra[place] * ramp(along_x, place);
        }
        leave_column(mode, s);
      }
    }
  }

  // The transpose of enter. A step of the position turns each frequency in proportion to itself.
  void leave(const Wave* spectra, Wave* by_spectra, double* by_position) const {
    double by_x = 0, by_y = 0;
    const float* along_y = far_.along_y.data();
    for (int mode = 0; mode < modes_; ++mode) {
      for (Index s = 0, ny = ny_; s < far_.strips; ++s, spectra += ny, by_spectra += ny) {
        const Wave *line = column(mode, s), along_x = ramp_x_[s];
        Vec turn{}, turn_y{};
        for (Index place = 0; place < ny; ++place) {
          const Wave gradient = times_conjugate(line[place], ramp(along_x, place));
          by_spectra[place] = gradient;
          const Vec by_turn = times_conjugate(spectra[place], gradient).i;
          turn += by_turn, turn_y += by_turn * along_y[place];
        }
        by_x += double(sum(turn * load(&far_.along_x[s * kWidth]))), by_y += double(sum(turn_y));
      }
    }
    by_position[0] = by_x / grid_.sampling, by_position[1] = by_y / grid_.sampling;
  }

  template <bool Back>
  void propagate(double distance) {
    for (const WaveImage& wave : waves_) {
      for (Index s = 0; s < space_.strips(); ++s) {
        space_.propagate<Back>(wave, s, distance, lines_.of(0));
      }
    }
  }

  // Of strip s of the window in slice m, with the normalisation of the FFT along x.
  const Wave* transmission(const Scan& scan, Index m, Index s) const {
    const ConstPhases phases = scan.phases;
    const Index parts = phases.parts, count = lesser(ny_ - s * kWidth, kWidth), nx = nx_;
    const Index y = (rows_.first + s * kWidth) % phases.ny;
    const float* rows = phases.at(m, y, columns_.first);
    Index pitch = phases.nx * parts;
    if (y + count > phases.ny || columns_.first + nx > phases.nx) {
      float* copy = scratch_.floats(kWrapped);
      rows = copy, pitch = nx * parts;
      for (Index k = 0; k < count; ++k, copy += pitch) {
        for_runs(columns_.first, nx, phases.nx, [&](Index x, Index from, Index run) {
          std::copy_n(phases.at(m, (y + k) % phases.ny, from), run * parts, copy + x * parts);
        });
      }
    }
    float* values = scratch_.floats(kPhases);
    rows_to_lanes(rows, pitch, count, nx * parts, values, kWidth);

    Wave* out = scratch_.of(kTransmission);
    const Transmission slice{1, scan.absorption};
    const float norm = 1 / float(nx);
    if (parts == 1 && scan.absorption == 0) {
      for (Index x = 0; x < nx; ++x) {
        out[x] = slice.of<Math>(load(values + x * kWidth), Vec{}, false) * norm;
      }
    } else {
      for (Index x = 0; x < nx; ++x, values += parts * kWidth) {
        const Vec attenuation = parts == 2 ? load(values + kWidth) : Vec{};
        out[x] = slice.of<Math>(load(values), attenuation, true) * norm;
      }
    }
    return out;
  }

  void transmit(const Scan& scan, Index m, Index s) const {
    const Wave* factors = transmission(scan, m, s);
    const bool streams = kept_.streams;
    for (Index mode = 0; mode < modes_; ++mode) {
      Wave *row = waves_[mode].strip(s), *copy = kept(m, s, mode);
      space_.fft_x.modulate(row, [=](Index x, Wave value) {
        value *= factors[x];
        if (copy) keep_wave(copy[x], value, streams);
        return value;
      });
      space_.block(row);
    }
  }

  void transmit_back(const Scan& scan, Index m, Index s, Phases by_window, bool to_probe) const {
    const Wave* factors = m > 0 || to_probe ? transmission(scan, m, s) : nullptr;
    Wave* products = scratch_.of(kProducts);
    const Index nx = nx_;
    for (Index mode = 0; mode < modes_; ++mode) {
      Wave* row = waves_[mode].strip(s);
      const Wave* transmitted = kept(m, s, mode);
      // The pass reads the kept wave out of order, so it asks for the next one.
      const bool last = s + 1 == strips_ && mode + 1 == modes_;
      const Wave* next = last ? kept(greater(m - 1, 0), 0, 0) : transmitted + nx;
      const auto add_product = [=](Index x, Wave value) {
        prefetch<sizeof(Wave)>(next + x);
        const Wave product = times_conjugate(value, transmitted[x]);
        products[x] = mode ? products[x] + product : product;
      };
      if (factors) {
        space_.fft_x.modulate(row, [=](Index x, Wave value) {
          add_product(x, value);
          return times_conjugate(value, factors[x]);
        });
        // No propagation, and so no band limit, comes before the first slice.
        if (m > 0) space_.block(row);
      } else {
        space_.fft_x.inverse_unordered(row);
        for (Index x = 0; x < nx; ++x) add_product(x, row[x]);
      }
    }
    const Transmission slice{1, scan.absorption};
    const Index parts = by_window.parts;
    float* values = scratch_.floats(kPhases);
    for (Index x = 0; x < nx; ++x) {
      const Wave product = products[x];
      store(values + x * parts * kWidth, slice.by_value(product.r, product.i, true));
      if (parts == 2) store(values + (2 * x + 1) * kWidth, slice.by_attenuation(product.r));
    }
    lanes_to_rows(values, kWidth, ny_ - s * kWidth, nx * parts, by_window.at(m, s * kWidth, 0),
                  nx * parts);
  }

  WaveGrid grid_;
  Index ny_, nx_, modes_, strips_;
  const FarField& far_;
  FreeSpace space_;
  std::vector<WaveImage> waves_;
  Buffer<Wave> own_;
  Kept kept_{};
  Lines lines_, scratch_;  // a column for each mode, and a row for each Scratch
  Window rows_{}, columns_{};
  Buffer<Wave> ramp_y_, ramp_x_;
  Index pitch_;          // a spare cache line spreads the strips over the cache's sets
  Buffer<Vec> pattern_;  // in the far field's layout
};

}  // namespace
}  // namespace pcaet::cpu::PCAET_ISA

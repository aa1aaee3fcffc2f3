#include "cpu/lens.hpp"

#include <numeric>

#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

Complex polar(double turns, double size) {
  const double phase = 2 * kPi * (turns - std::nearbyint(turns));
  return {float(size * std::cos(phase)), float(size * std::sin(phase))};
}

std::vector<Index> fold(Index n, Index onto) {
  std::vector<Index> bins;
  for (Index k = 0; k < n; ++k) bins.push_back((WaveGrid::signed_bin(k, n) % onto + onto) % onto);
  return bins;
}

std::vector<float> frequencies(const WaveGrid& grid, Index n) {
  std::vector<float> values(std::size_t(round_up(n, kWidth)));
  for (Index k = 0; k < n; ++k) values[k] = float(grid.frequency(k, n));
  return values;
}

// Copies a table [ny][nx], unless it is null.
template <class T, class AsComplex>
void fill_spectrum(const Field& spectrum, Index ny, Index nx, const T* table,
                   const AsComplex& as_complex) {
  for (Index ky = 0; table && ky < ny; ++ky) {
    for (Index kx = 0; kx < nx; ++kx) {
      const Complex value = as_complex(table[ky * nx + kx]);
      Wave& lanes = spectrum.strip(kx / kWidth)[ky];
      lanes.r[kx % kWidth] = value.re, lanes.i[kx % kWidth] = value.im;
    }
  }
}

PCAET_INLINE Vec squared(Wave wave) { return wave.r * wave.r + wave.i * wave.i; }

// Returns the loss of each pixel, and sets `slope` to twice its derivative by the intensity.
PCAET_INLINE Vec compare(Loss loss, Vec intensity, Vec measured, IntVec counted, Vec& slope) {
  Vec value;
  if (loss == Loss::kLinear) {
    value = measured * intensity;
    slope = 2.0f * measured;
  } else {
    counted &= measured >= 0.0f;
    const IntVec dark = intensity < 0.0f;  // a blur may ring below zero
    intensity = (dark ? Vec{} : intensity) + kDarkest;
    if (loss == Loss::kAmplitude) {
      const Vec inverse = rsqrt(intensity), error = intensity * inverse - measured;
      value = error * error;
      slope = 2.0f * error * inverse;
    } else {
      const Vec ratio = measured / intensity;
      value = 0.5f * (intensity - measured + measured * log(max(ratio, splat(1e-30f))));
      slope = 1.0f - ratio;
    }
    slope = dark ? Vec{} : slope;
  }
  slope = counted ? slope : Vec{};
  return counted ? value : Vec{};
}

// One strip's share of a LensMoments: the sums along ky, for each kx.
class MomentSums {
 public:
  PCAET_INLINE void add(float qy, Wave c, Wave ray, Vec power) {
    const Vec weights[M::kWeights] = {c.i, c.r, c.r * ray.r, c.r * ray.i, power};
    float height = 1;
    for (int b = 0; b < M::kOrders; ++b, height *= qy) {
      PCAET_UNROLL
      for (int w = 0; w < M::kWeights; ++w) sums_[w][b] += height * weights[w];
    }
  }

  void finish(const float* qx, LensMoments& out) const {
    for (int k = 0; k < kWidth; ++k) {
      double powers[M::kOrders] = {1};
      for (int a = 1; a < M::kOrders; ++a) powers[a] = powers[a - 1] * double(qx[k]);
      for (int w = 0; w < M::kWeights; ++w) {
        for (int b = 0; b < M::kOrders; ++b) {
          for (int a = 0; a < M::kOrders; ++a)
            out.sums[w][b][a] += double(sums_[w][b][k]) * powers[a];
        }
      }
    }
  }

 private:
  using M = LensMoments;
  Vec sums_[M::kWeights][M::kOrders] = {};
};

void add(const LensMoments& part, LensMoments& total) {
  for (int w = 0; w < LensMoments::kWeights; ++w) {
    for (int b = 0; b < LensMoments::kOrders; ++b) {
      for (int a = 0; a < LensMoments::kOrders; ++a) total.sums[w][b][a] += part.sums[w][b][a];
    }
  }
}

}  // namespace

Camera::Camera(const WaveGrid& grid, const Lens& lens, int threads)
    : grid_(lens.period(grid)),
      field_ny_(lens.field_ny),
      field_nx_(lens.field_nx),
      ray_damping_(float(lens.ray_damping)),
      threads_(threads),
      fft_y_(field_ny_),
      fft_x_(field_nx_),
      fold_y_(fold(grid_.ny, field_ny_)),
      fold_x_(fold(grid_.nx, field_nx_)),
      qy_(frequencies(grid_, grid_.ny)),
      qx_(frequencies(grid_, grid_.nx)),
      response_(grid_),
      rays_(lens.rays ? grid_.nx : 0, grid_.ny),
      modulation_(lens.modulation ? field_nx_ : 0, field_ny_),
      arrived_(lens.modulation ? field_ny_ : 0, field_nx_),
      blurred_(lens.modulation ? field_ny_ : 0, field_nx_),
      recorded_(lens.modulation ? field_nx_ : 0, field_ny_),
      weights_(lens.weights ? field_nx_ : 0, field_ny_),
      residual_(lens.weights ? field_ny_ : 0, field_nx_),
      lines_(threads, greater(field_ny_, field_nx_)),
      intensities_(threads, field_nx_),
      staging_(threads, field_nx_) {
  const auto new_shot = [&](const Response& response, bool has_rays) {
    return Shot{&response,
                has_rays,
                Field(1, response.values.strips()),
                std::vector<Complex>(std::size_t(grid_.ny)),
                0,
                Field(field_ny_, grid_.nx)};
  };
  for (Index j = 0; j < lens.exposures; ++j) shots_.push_back(new_shot(response_, lens.rays));
  if (lens.diffuse) {
    diffuse_.emplace(grid_, threads);
    for (Index j = 0; j < lens.exposures; ++j) {
      diffuse_responses_.emplace_back(grid_).set(grid_, lens.diffuse + j * grid_.ny * grid_.nx);
    }
    for (const Response& each : diffuse_responses_) diffuse_shots_.push_back(new_shot(each, false));
  }
  if (grid_.ny > grid.ny || grid_.nx > grid.nx) padding_.emplace(grid, grid_, threads);
  set_tables({lens.response, lens.rays, lens.modulation, lens.weights});
}

void Camera::set_tables(const LensTables& tables) {
  if (tables.response) response_.set(grid_, tables.response);
  fill_spectrum(rays_, grid_.ny, grid_.nx, tables.rays, [](Complex value) { return value; });
  // A filter holds the normalisation of the two transforms around it.
  const float norm = float(1 / (double(field_ny_) * double(field_nx_)));
  const auto normalised = [=](float value) { return Complex{norm * value, 0}; };
  fill_spectrum(modulation_, field_ny_, field_nx_, tables.modulation, normalised);
  fill_spectrum(weights_, field_ny_, field_nx_, tables.weights, normalised);
}

void Camera::Response::set(const WaveGrid& period, const Complex* table) {
  fill_spectrum(values, period.ny, period.nx, table, [](Complex value) { return value; });
  for (Index strip = 0; strip < values.strips(); ++strip) {
    passed[strip] = 0;
    for (Index ky = 0; ky < period.ny; ++ky) {
      if (sum(squared(values.strip(strip)[ky])) == 0) continue;
      passed[strip] = greater(passed[strip], lesser(ky, period.ny - ky) + 1);
    }
  }
}

void Camera::set_exposure(Shot& shot, const Exposure& exposure, double amplitude) const {
  const auto factor = [&](double shift, Index k, Index n, double size) {
    return polar(exposure_turns(grid_.wavelength, exposure.defocus, shift, grid_.frequency(k, n)),
                 size);
  };
  for (Index k = 0; k < grid_.ny; ++k) {
    shot.along_y[k] = factor(exposure.shift_y, k, grid_.ny, amplitude);
  }
  for (Index k = 0; k < grid_.nx; ++k) {
    const Complex value = factor(exposure.shift_x, k, grid_.nx, 1);
    Wave& lanes = shot.along_x.strip(0)[k / kWidth];
    lanes.r[k % kWidth] = value.re, lanes.i[k % kWidth] = value.im;
  }
  shot.ray_per_frequency = float(-grid_.wavelength * exposure.defocus);
}

// The ray displacement times ray_damping. The lens must have rays.
PCAET_INLINE Wave Camera::damped_ray(const Shot& shot, Index strip, Index ky) const {
  const Wave ray = rays_.strip(strip)[ky];
  return {ray_damping_ * (ray.r + shot.ray_per_frequency * load(&qx_[strip * kWidth])),
          ray_damping_ * (ray.i + shot.ray_per_frequency * qy_[ky])};
}

// Calls body(ky, transfer function) along one strip of kx, wherever it may not be zero.
template <class Body>
PCAET_INLINE void Camera::for_transfer(const Shot& shot, Index strip, const Body& body) const {
  const Wave along_x = shot.along_x.strip(0)[strip];
  const Wave* response = shot.response->values.strip(strip);
  const Index passed = shot.response->passed[strip];
  for (Index ky = 0; ky < grid_.ny; ++ky) {
    if (ky == passed) ky = greater(ky, grid_.ny - passed + 1);
    if (ky >= grid_.ny) break;
    const Complex along_y = shot.along_y[ky];
    Wave transfer = response[ky] * along_x * Wave{splat(along_y.re), splat(along_y.im)};
    if (shot.has_rays) transfer *= exp(-squared(damped_ray(shot, strip, ky)));
    body(ky, transfer);
  }
}

void Camera::expose(const Field& exit_wave, const Exposure* exposures) {
  for (std::size_t j = 0; j < shots_.size(); ++j) {
    const Exposure& exposure = exposures[j];
    set_exposure(shots_[j], exposure, std::sqrt(exposure.gain));
    if (diffuse_)
      set_exposure(diffuse_shots_[j], {0, exposure.shift_y, exposure.shift_x, 0}, exposure.gain);
  }
  if (padding_) padding_->pad(exit_wave);
  transfer(padding_ ? padding_->padded() : exit_wave, shots_);
  if (diffuse_) transfer(diffuse_->spectrum(), diffuse_shots_);
}

void Camera::transfer(const Field& spectrum, const std::vector<Shot>& shots) const {
  parallel_for(threads_, spectrum.strips(), [&](Index strip, int worker) {
    const Wave* wave = spectrum.strip(strip);
    Wave* line = lines_.of(worker);
    for (const Shot& shot : shots) {
      clear(line, round_up(field_ny_, kWidth));
      for_transfer(shot, strip,
                   [&](Index ky, Wave transfer) { line[fold_y_[ky]] += transfer * wave[ky]; });
      if (shot.response->passed[strip]) fft_y_.inverse(line);
      shot.image.scatter(line, strip);
    }
  });
}

// Leaves one strip of the wave at the detector in `line`.
void Camera::to_detector(const Shot& shot, Index strip, Wave* line) const {
  const Wave* row = shot.image.strip(strip);
  clear(line, field_nx_);
  for (Index kx = 0; kx < grid_.nx; ++kx) line[fold_x_[kx]] += row[kx];
  fft_x_.inverse(line);
}

// The transpose of to_detector. It uses up `line`.
void Camera::from_detector(const Shot& shot, Index strip, Wave* line) const {
  Wave* row = shot.image.strip(strip);
  fft_x_.forward(line);
  for (Index kx = 0; kx < grid_.nx; ++kx) row[kx] = line[fold_x_[kx]];
}

// Leaves one strip of exposure j's wave in `wave`. Returns a line whose real parts are its
// intensity, with any background.
Wave* Camera::detect(Index j, Index strip, Wave* wave, int worker) const {
  Wave* intensity = intensities_.of(worker);
  to_detector(shots_[j], strip, wave);
  if (diffuse_) to_detector(diffuse_shots_[j], strip, intensity);
  for (Index x = 0; x < field_nx_; ++x) {
    intensity[x] = {squared(wave[x]) + (diffuse_ ? intensity[x].r : Vec{}), Vec{}};
  }
  return intensity;
}

// The transpose of detect, for twice the gradient by the intensity in the real parts of `slopes`.
// It uses up both lines.
void Camera::undetect(Index j, Index strip, Wave* wave, Wave* slopes) const {
  for (Index x = 0; x < field_nx_; ++x) wave[x] *= slopes[x].r;
  from_detector(shots_[j], strip, wave);
  if (!diffuse_) return;
  for (Index x = 0; x < field_nx_; ++x) slopes[x] = {0.5f * slopes[x].r, Vec{}};
  from_detector(diffuse_shots_[j], strip, slopes);
}

// Multiplies the spectrum of `blurred_`, whose rows are in Fourier space before and after, by
// `factors`. Just before, calls visit(strip of kx, its line along ky).
template <class Visit>
void Camera::filter(const Field& factors, const Visit& visit) const {
  parallel_for(threads_, factors.strips(), [&](Index strip, int worker) {
    Wave* line = lines_.of(worker);
    blurred_.gather(strip, line);
    fft_y_.forward(line);
    visit(strip, line);
    for (Index ky = 0; ky < field_ny_; ++ky) line[ky] *= factors.strip(strip)[ky].r;
    fft_y_.inverse(line);
    blurred_.scatter(line, strip);
  });
}

// From the blurred intensity to the slopes of the weighted amplitude loss, both in `blurred_`.
void Camera::weighted_residual(ConstStack measured, Index j, double* partial) const {
  parallel_for(threads_, blurred_.strips(), [&](Index strip, int worker) {
    const Index y = strip * kWidth;
    Wave *line = blurred_.strip(strip), *kept = residual_.strip(strip);
    if (y >= measured.ny) return clear(line, field_nx_);
    fft_x_.inverse(line);
    const IntVec exists = first_lanes(measured.ny - y);
    const auto pixels = read_strip(measured, j, y, staging_.floats(worker));
    for (Index x = 0; x < measured.nx; ++x) {
      const IntVec counted = exists & (pixels.get(x) >= 0.0f), lit = line[x].r >= 0.0f;
      const Vec intensity = (lit ? line[x].r : Vec{}) + kDarkest, inverse = rsqrt(intensity);
      kept[x] = {counted ? intensity * inverse - pixels.get(x) : Vec{},
                 (counted & lit) ? inverse : Vec{}};
      line[x] = {kept[x].r, Vec{}};
    }
    clear(line + measured.nx, field_nx_ - measured.nx);
    fft_x_.forward(line);
  });
  filter(weights_, [](Index, const Wave*) {});
  parallel_for(threads_, blurred_.strips(), [&](Index strip, int) {
    Wave* line = blurred_.strip(strip);
    if (strip * kWidth >= measured.ny) return clear(line, field_nx_);
    fft_x_.inverse(line);
    const Wave* kept = residual_.strip(strip);
    Vec total{};
    for (Index x = 0; x < measured.nx; ++x) {
      total += kept[x].r * line[x].r;
      line[x] = {2.0f * line[x].r * kept[x].i, Vec{}};
    }
    partial[strip] = 0;
    for (int k = 0; k < kWidth; ++k) partial[strip] += double(total[k]);
    clear(line + measured.nx, field_nx_ - measured.nx);
    fft_x_.forward(line);
  });
}

// Keeps the wave at the detector, and blurs its intensity.
void Camera::record(Index j, bool keep_spectrum) const {
  parallel_for(threads_, arrived_.strips(), [&](Index strip, int worker) {
    Wave* row = blurred_.strip(strip);
    std::copy_n(detect(j, strip, arrived_.strip(strip), worker), field_nx_, row);
    fft_x_.forward(row);
  });
  filter(modulation_, [&](Index strip, const Wave* line) {
    for (Index ky = 0; keep_spectrum && ky < field_ny_; ++ky) {
      recorded_.strip(strip)[ky] = line[ky] * modulation_.strip(strip)[ky].r;
    }
  });
}

// Carries the slopes in `blurred_` back through the blur, to the shot's image.
void Camera::unrecord(Index j, float* by_blur) const {
  filter(modulation_, [&](Index strip, const Wave* line) {
    for (Index ky = 0; by_blur && ky < field_ny_; ++ky) {
      float* out = by_blur + ky * field_nx_ + strip * kWidth;
      const Index count = field_nx_ - strip * kWidth;
      const Vec product = times_conjugate(line[ky], recorded_.strip(strip)[ky]).r;
      store_first(out, load_first(out, count) + 0.5f * product, count);
    }
  });
  parallel_for(threads_, arrived_.strips(), [&](Index strip, int) {
    fft_x_.inverse(blurred_.strip(strip));
    undetect(j, strip, arrived_.strip(strip), blurred_.strip(strip));
  });
}

void Camera::intensities(const Field& spectrum, const Exposure* exposures, Stack out) {
  expose(spectrum, exposures);
  const bool sharp = !modulation_.strips();
  for (Index j = 0; j < out.nz; ++j) {
    if (!sharp) record(j, false);
    parallel_for(threads_, ceil_div(out.ny, kWidth), [&](Index strip, int worker) {
      const IntVec exists = first_lanes(out.ny - strip * kWidth);
      Wave* line = sharp ? detect(j, strip, lines_.of(worker), worker) : blurred_.strip(strip);
      if (!sharp) fft_x_.inverse(line);
      write_strip(out, j, strip * kWidth, staging_.floats(worker), [&](Strip<float> pixels) {
        for (Index x = 0; x < out.nx; ++x) {
          pixels.set(x, exists ? line[x].r : Vec{});
        }
      });
    });
  }
}

void Camera::misfit(const Field& spectrum, const Exposure* exposures, ConstStack measured,
                    Loss loss, double* losses, float* by_blur) {
  expose(spectrum, exposures);
  const bool sharp = !modulation_.strips();
  const Index strips = shots_[0].image.strips();
  std::vector<double> partial(std::size_t(strips), 0.0);
  for (Index j = 0; j < measured.nz; ++j) {
    if (!sharp) record(j, by_blur);
    const bool weighted = weights_.strips() && loss == Loss::kAmplitude;
    if (weighted) weighted_residual(measured, j, partial.data());
    parallel_for(threads_, weighted ? 0 : strips, [&](Index strip, int worker) {
      const Index y = strip * kWidth;
      if (y >= measured.ny) {
        if (!sharp) return clear(blurred_.strip(strip), field_nx_);
        if (diffuse_) clear(diffuse_shots_[j].image.strip(strip), grid_.nx);
        return clear(shots_[j].image.strip(strip), grid_.nx);
      }
      Wave* line = sharp ? detect(j, strip, lines_.of(worker), worker) : blurred_.strip(strip);
      if (!sharp) fft_x_.inverse(line);
      const IntVec exists = first_lanes(measured.ny - y);
      const auto pixels = read_strip(measured, j, y, staging_.floats(worker));
      Vec total{}, slope;
      for (Index x = 0; x < measured.nx; ++x) {
        total += compare(loss, line[x].r, pixels.get(x), exists, slope);
        line[x] = {slope, Vec{}};
      }
      partial[strip] = 0;
      for (int k = 0; k < kWidth; ++k) partial[strip] += double(total[k]);
      clear(line + measured.nx, field_nx_ - measured.nx);
      sharp ? undetect(j, strip, lines_.of(worker), line) : fft_x_.forward(line);
    });
    if (!sharp) unrecord(j, by_blur);
    losses[j] = std::accumulate(partial.begin(), partial.end(), 0.0);
  }
}

void Camera::pull_back(const Field& exit_wave, const Field& by_exit_wave,
                       LensMoments* moments) const {
  if (diffuse_)
    transfer_back(diffuse_shots_, diffuse_->spectrum(), diffuse_->by_spectrum(), nullptr);
  if (!padding_) return transfer_back(shots_, exit_wave, by_exit_wave, moments);
  transfer_back(shots_, padding_->padded(), padding_->by_padded(), moments);
  padding_->pull_back(by_exit_wave);
}

void Camera::transfer_back(const std::vector<Shot>& shots, const Field& spectrum,
                           const Field& cotangent, LensMoments* moments) const {
  const Index strips = cotangent.strips(), count = Index(shots.size());
  std::vector<LensMoments> partial(std::size_t(moments ? count * strips : 0));
  parallel_for(threads_, strips, [&](Index strip, int worker) {
    Wave *total = cotangent.strip(strip), *line = lines_.of(worker);
    clear(total, cotangent.pitch());
    for (Index j = 0; j < count; ++j) {
      const Shot& shot = shots[j];
      if (!shot.response->passed[strip]) continue;
      shot.image.gather(strip, line);
      fft_y_.forward(line);
      for_transfer(shot, strip, [&](Index ky, Wave transfer) {
        total[ky] += times_conjugate(line[fold_y_[ky]], transfer);
      });
      if (!moments) continue;
      MomentSums sums;
      for_transfer(shot, strip, [&](Index ky, Wave transfer) {
        const Wave passed = transfer * spectrum.strip(strip)[ky];
        const Wave ray =
            rays_.strips() ? damped_ray(shot, strip, ky) * splat(ray_damping_) : Wave{Vec{}, Vec{}};
        sums.add(qy_[ky], times_conjugate(passed, line[fold_y_[ky]]), ray, squared(passed));
      });
      sums.finish(&qx_[strip * kWidth], partial[j * strips + strip]);
    }
  });
  for (Index j = 0; moments && j < count; ++j) {
    moments[j] = {};
    for (Index strip = 0; strip < strips; ++strip) add(partial[j * strips + strip], moments[j]);
  }
}

}  // namespace pcaet::cpu::PCAET_ISA

// The camera's lens: from the exit wave's spectrum to each exposure's wave, and back.
#include "cpu/camera.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

Complex polar(double turns, double size) {
  const double phase = 2 * kPi * (turns - std::nearbyint(turns));
  return {float(size * std::cos(phase)), float(size * std::sin(phase))};
}

std::vector<Index> fold(Index n, Index onto, const Fft& fft) {
  std::vector<Index> places;
  for (Index k = 0; k < n; ++k) {
    places.push_back(fft.place((WaveGrid::signed_bin(k, n) % onto + onto) % onto));
  }
  return places;
}

std::vector<float> frequencies(const WaveGrid& grid, Index n) {
  std::vector<float> values(std::size_t(round_up(n, kWidth)));
  for (Index k = 0; k < n; ++k) values[k] = float(grid.frequency(k, n));
  return values;
}

// Copies a table [ny][nx], unless it is null.
template <class T, class AsComplex>
void fill_spectrum(const WaveImage& spectrum, Index ny, Index nx, const T* table,
                   const AsComplex& as_complex) {
  for (Index ky = 0; table && ky < ny; ++ky) {
    for (Index kx = 0; kx < nx; ++kx) {
      const Complex value = as_complex(table[ky * nx + kx]);
      Wave& lanes = spectrum.strip(kx / kWidth)[ky];
      lanes.r[kx % kWidth] = value.re, lanes.i[kx % kWidth] = value.im;
    }
  }
}

// One strip's share of a LensMoments: the sums along ky, for each kx. They are too many for the
// registers, so each is fetched once for a run of rows.
class MomentSums {
 public:
  PCAET_INLINE void add(float qy, Wave c, Wave ray, Vec power) {
    Vec* row = run_[rows_];
    row[M::kImaginary] = c.i, row[M::kReal] = c.r, row[M::kPower] = power;
    row[M::kRealRayX] = c.r * ray.r, row[M::kRealRayY] = c.r * ray.i;
    heights_[rows_] = qy;
    if (++rows_ == kRun) add_run();
  }

  void finish(const float* qx, LensMoments& out) {
    add_run();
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
  static constexpr int kRun = 32;

  void add_run() {
    float powers[M::kOrders][kRun];
    std::fill_n(powers[0], kRun, 1.0f);
    for (int b = 1; b < M::kOrders; ++b) {
      for (int n = 0; n < kRun; ++n) powers[b][n] = powers[b - 1][n] * heights_[n];
    }
    for (int w = 0; w < M::kWeights; ++w) {
      Vec sums[M::kOrders] = {};
      for (int n = 0; n < rows_; ++n) {
        PCAET_UNROLL
        for (int b = 0; b < M::kOrders; ++b) sums[b] += powers[b][n] * run_[n][w];
      }
      PCAET_UNROLL
      for (int b = 0; b < M::kOrders; ++b) sums_[w][b] += sums[b];
    }
    rows_ = 0;
  }

  Vec sums_[M::kWeights][M::kOrders] = {}, run_[kRun][M::kWeights];
  float heights_[kRun] = {};
  int rows_ = 0;
};

void add(const LensMoments& part, LensMoments& total) {
  for (int w = 0; w < LensMoments::kWeights; ++w) {
    for (int b = 0; b < LensMoments::kOrders; ++b) {
      for (int a = 0; a < LensMoments::kOrders; ++a) total.sums[w][b][a] += part.sums[w][b][a];
    }
  }
}

}  // namespace

Camera::Camera(Waves& waves, const Lens& lens, const Detector& detector, int threads)
    : waves_(waves),
      exit_wave_(waves.spectrum()),
      grid_(lens.period(waves.grid())),
      field_ny_(detector.ny),
      field_nx_(detector.nx),
      ray_damping_(float(lens.ray_damping)),
      threads_(threads),
      fft_y_(field_ny_),
      fft_x_(field_nx_),
      fold_y_(fold(grid_.ny, field_ny_, fft_y_)),
      fold_x_(fold(grid_.nx, field_nx_, fft_x_)),
      qy_(frequencies(grid_, grid_.ny)),
      qx_(frequencies(grid_, grid_.nx)),
      response_(grid_),
      rays_(lens.rays ? grid_.nx : 0, grid_.ny),
      modulation_(detector.modulation ? field_nx_ : 0, field_ny_),
      arrived_(detector.modulation ? field_ny_ : 0, field_nx_),
      blurred_(detector.modulation ? field_ny_ : 0, field_nx_),
      recorded_(detector.modulation ? field_nx_ : 0, field_ny_),
      weights_(detector.weights ? field_nx_ : 0, field_ny_),
      residual_(detector.weights ? field_ny_ : 0, field_nx_),
      lines_(threads, greater(field_ny_, field_nx_)),
      intensities_(threads, field_nx_),
      staging_(threads, field_nx_) {
  const auto new_shot = [&](const Response& response, bool has_rays) {
    return Shot{&response,
                has_rays,
                WaveImage(1, response.values.strips()),
                std::vector<Complex>(std::size_t(grid_.ny)),
                0,
                WaveImage(field_ny_, grid_.nx)};
  };
  for (Index j = 0; j < lens.exposures; ++j) shots_.push_back(new_shot(response_, lens.rays));
  if (lens.diffuse) {
    diffuse_.emplace(grid_, threads);
    for (Index j = 0; j < lens.exposures; ++j) {
      diffuse_responses_.emplace_back(grid_).set(grid_, lens.diffuse + j * grid_.ny * grid_.nx);
    }
    for (const Response& each : diffuse_responses_) diffuse_shots_.push_back(new_shot(each, false));
  }
  const WaveGrid& grid = waves.grid();
  if (grid_.ny > grid.ny || grid_.nx > grid.nx) padding_.emplace(grid, grid_, threads);
}

void Camera::copy_tables(const Camera& like) {
  response_.passed = like.response_.passed;
  response_.values.assign(like.response_.values);
  rays_.assign(like.rays_);
  modulation_.assign(like.modulation_);
  weights_.assign(like.weights_);
}

void Camera::set_tables(const CameraTables& tables) {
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

void Camera::expose(const Exposure* exposures) {
  for (std::size_t j = 0; j < shots_.size(); ++j) {
    const Exposure& exposure = exposures[j];
    set_exposure(shots_[j], exposure, std::sqrt(exposure.gain));
    if (diffuse_)
      set_exposure(diffuse_shots_[j], {0, exposure.shift_y, exposure.shift_x, 0}, exposure.gain);
  }
  if (padding_) padding_->pad(exit_wave_);
  transfer(padding_ ? padding_->padded() : exit_wave_, shots_);
  if (diffuse_) transfer(diffuse_->spectrum(), diffuse_shots_);
}

void Camera::transfer(const WaveImage& spectrum, const std::vector<Shot>& shots) const {
  parallel_for(threads_, spectrum.strips(), [&](Index strip, int worker) {
    const Wave* wave = spectrum.strip(strip);
    Wave* line = lines_.of(worker);
    for (const Shot& shot : shots) {
      clear(line, round_up(field_ny_, kWidth));
      for_transfer(shot, strip,
                   [&](Index ky, Wave transfer) { line[fold_y_[ky]] += transfer * wave[ky]; });
      if (shot.response->passed[strip]) fft_y_.inverse_unordered(line);
      shot.image.scatter(line, strip);
    }
  });
}

void Camera::pull_back(LensMoments* moments) const {
  if (diffuse_)
    transfer_back(diffuse_shots_, diffuse_->spectrum(), diffuse_->by_spectrum(), nullptr);
  if (!padding_) return transfer_back(shots_, exit_wave_, waves_.cotangent(), moments);
  transfer_back(shots_, padding_->padded(), padding_->by_padded(), moments);
  padding_->pull_back(waves_.cotangent());
}

void Camera::transfer_back(const std::vector<Shot>& shots, const WaveImage& spectrum,
                           const WaveImage& cotangent, LensMoments* moments) const {
  const Index strips = cotangent.strips(), count = Index(shots.size());
  std::vector<LensMoments> partial(std::size_t(moments ? count * strips : 0));
  parallel_for(threads_, strips, [&](Index strip, int worker) {
    Wave *total = cotangent.strip(strip), *line = lines_.of(worker);
    clear(total, cotangent.pitch());
    for (Index j = 0; j < count; ++j) {
      const Shot& shot = shots[j];
      if (!shot.response->passed[strip]) continue;
      shot.image.gather(strip, line);
      fft_y_.forward_unordered(line);
      MomentSums sums;
      for_transfer(shot, strip, [&](Index ky, Wave transfer) {
        total[ky] += times_conjugate(line[fold_y_[ky]], transfer);
        if (!moments) return;
        const Wave passed = transfer * spectrum.strip(strip)[ky];
        const Wave ray =
            rays_.strips() ? damped_ray(shot, strip, ky) * splat(ray_damping_) : Wave{Vec{}, Vec{}};
        sums.add(qy_[ky], times_conjugate(passed, line[fold_y_[ky]]), ray, squared(passed));
      });
      if (moments) sums.finish(&qx_[strip * kWidth], partial[j * strips + strip]);
    }
  });
  for (Index j = 0; moments && j < count; ++j) {
    moments[j] = {};
    for (Index strip = 0; strip < strips; ++strip) add(partial[j * strips + strip], moments[j]);
  }
}

}  // namespace pcaet::cpu::PCAET_ISA

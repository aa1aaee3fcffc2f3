// The camera's detector: from each exposure's wave to its blurred image and its loss, and back.
#include <numeric>

#include "cpu/camera.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

// Leaves one strip of the wave at the detector in `line`.
void Camera::to_detector(const Shot& shot, Index strip, Wave* line) const {
  const Wave* row = shot.image.strip(strip);
  clear(line, field_nx_);
  for (Index kx = 0; kx < grid_.nx; ++kx) line[fold_x_[kx]] += row[kx];
  fft_x_.inverse_unordered(line);
}

// The transpose of to_detector. It uses up `line`.
void Camera::from_detector(const Shot& shot, Index strip, Wave* line) const {
  Wave* row = shot.image.strip(strip);
  fft_x_.forward_unordered(line);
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
void Camera::filter(const WaveImage& factors, const Visit& visit) const {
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
      const auto residual = amplitude_residual<Math>(line[x].r, pixels.get(x)).where(exists);
      kept[x] = {residual.value, residual.slope};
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
      const auto term = amplitude_loss(PixelTerm<Vec>{kept[x].r, kept[x].i}, line[x].r);
      total += term.value;
      line[x] = {term.slope, Vec{}};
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

void Camera::intensities(const Exposure* exposures, Stack out) {
  expose(exposures);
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

void Camera::misfit(const Comparison& comparison, Loss loss) {
  const ConstStack measured = comparison.measured;
  expose(comparison.exposures);
  const bool sharp = !modulation_.strips();
  const Index strips = shots_[0].image.strips();
  std::vector<double> partial(std::size_t(strips), 0.0);
  for (Index j = 0; j < measured.nz; ++j) {
    if (!sharp) record(j, comparison.by_blur);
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
      Vec total{};
      for (Index x = 0; x < measured.nx; ++x) {
        const auto term = pixel_loss<Math>(loss, line[x].r, pixels.get(x)).where(exists);
        total += term.value;
        line[x] = {term.slope, Vec{}};
      }
      partial[strip] = 0;
      for (int k = 0; k < kWidth; ++k) partial[strip] += double(total[k]);
      clear(line + measured.nx, field_nx_ - measured.nx);
      sharp ? undetect(j, strip, lines_.of(worker), line) : fft_x_.forward(line);
    });
    if (!sharp) unrecord(j, comparison.by_blur);
    comparison.losses[j] = std::accumulate(partial.begin(), partial.end(), 0.0);
  }
  pull_back(comparison.moments);
}

}  // namespace pcaet::cpu::PCAET_ISA

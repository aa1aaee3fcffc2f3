// From the exit wave's spectrum to images and their loss, and back.
#pragma once

#include <optional>
#include <vector>

#include "common/wave.hpp"
#include "cpu/diffuse.hpp"
#include "cpu/fft.hpp"
#include "cpu/padding.hpp"

namespace pcaet::cpu::PCAET_ISA {

class Camera {
 public:
  Camera(const WaveGrid& grid, const Lens& lens, int threads);

  void set_tables(const LensTables& tables);

  // The spectra are normalised: an inverse transform with no scaling gives the wave.
  void intensities(const Field& spectrum, const Exposure* exposures, Stack out);
  void misfit(const Field& spectrum, const Exposure* exposures, ConstStack measured, Loss loss,
              double* losses, float* by_blur);
  // After misfit: the gradient of its losses by the exit wave's spectrum. `moments` may be null.
  void pull_back(const Field& exit_wave, const Field& by_exit_wave, LensMoments* moments) const;
  // Null unless the lens has a diffuse background. pull_back writes its gradient too.
  const DiffuseSource* diffuse() const { return diffuse_ ? &*diffuse_ : nullptr; }

 private:
  // A table over the period, and for each strip of kx the |ky| from which on it is zero.
  struct Response {
    explicit Response(const WaveGrid& period)
        : values(period.nx, period.ny), passed(std::size_t(values.strips())) {}
    void set(const WaveGrid& period, const Complex* table);

    Field values;
    std::vector<Index> passed;
  };

  // What one exposure multiplies a spectrum by: the exit wave's, or the diffuse source's.
  struct Shot {
    const Response* response;
    bool has_rays;
    Field along_x;  // one vector for each strip of kx
    std::vector<Complex> along_y;
    float ray_per_frequency;
    Field image;  // real space in y, the wave's frequencies in x
  };

  void set_exposure(Shot& shot, const Exposure& exposure, double amplitude) const;
  template <class Body>
  void for_transfer(const Shot& shot, Index strip, const Body& body) const;
  Wave damped_ray(const Shot& shot, Index strip, Index ky) const;
  void expose(const Field& exit_wave, const Exposure* exposures);
  void transfer(const Field& spectrum, const std::vector<Shot>& shots) const;
  void transfer_back(const std::vector<Shot>& shots, const Field& spectrum, const Field& cotangent,
                     LensMoments* moments) const;
  Wave* detect(Index j, Index strip, Wave* wave, int worker) const;
  void undetect(Index j, Index strip, Wave* wave, Wave* slopes) const;
  void to_detector(const Shot& shot, Index strip, Wave* line) const;
  void from_detector(const Shot& shot, Index strip, Wave* line) const;
  template <class Visit>
  void filter(const Field& factors, const Visit& visit) const;
  void record(Index j, bool keep_spectrum) const;
  void unrecord(Index j, float* by_blur) const;
  void weighted_residual(ConstStack measured, Index j, double* partial) const;

  WaveGrid grid_;  // of the period
  std::optional<Padding> padding_;
  Index field_ny_, field_nx_;
  float ray_damping_;
  int threads_;
  Fft fft_y_, fft_x_;
  // The detector's bin for each of the wave's. Adding aliases makes the image point samples.
  std::vector<Index> fold_y_, fold_x_;
  std::vector<float> qy_, qx_;
  Response response_;
  Field rays_;
  // Empty for a sharp detector: its modulation, one shot's wave, what is being blurred, and
  // the spectrum of the blurred intensity.
  Field modulation_, arrived_, blurred_, recorded_;
  // Empty for white noise: the weights, and each pixel's residual beside 1 / its amplitude.
  Field weights_, residual_;
  std::vector<Shot> shots_;
  // Empty without a diffuse background: its source, and a response and a shot for each exposure.
  std::optional<DiffuseSource> diffuse_;
  std::vector<Response> diffuse_responses_;
  std::vector<Shot> diffuse_shots_;
  Lines lines_, intensities_, staging_;
};

}  // namespace pcaet::cpu::PCAET_ISA

// From the exit wave's spectrum to images and their loss, and back. The methods are in lens.cpp
// and detector.cpp.
#pragma once

#include <optional>
#include <vector>

#include "cpu/diffuse.hpp"
#include "cpu/multislice.hpp"
#include "cpu/padding.hpp"

namespace pcaet::cpu::PCAET_ISA {

// As pcaet::Camera, for one wave. See batch.cpp for several.
class Camera {
 public:
  // Of the tables it reads only the diffuse background's. The others are to be set or copied.
  Camera(Waves& waves, const Lens& lens, const Detector& detector, int threads);

  void set_tables(const CameraTables& tables);
  void copy_tables(const Camera& like);
  void intensities(const Exposure* exposures, Stack out);
  void misfit(const Comparison& comparison, Loss loss);
  void set_attenuation(ConstStack attenuation) { diffuse_->project(attenuation); }
  void add_attenuation_gradient(Stack out) { diffuse_->add_gradient(out); }

 private:
  // A table over the period, and for each strip of kx the |ky| from which on it is zero.
  struct Response {
    explicit Response(const WaveGrid& period)
        : values(period.nx, period.ny), passed(std::size_t(values.strips())) {}
    void set(const WaveGrid& period, const Complex* table);

    WaveImage values;
    std::vector<Index> passed;
  };

  // What one exposure multiplies a spectrum by: the exit wave's, or the diffuse source's.
  struct Shot {
    const Response* response;
    bool has_rays;
    WaveImage along_x;  // one vector for each strip of kx
    std::vector<Complex> along_y;
    float ray_per_frequency;
    WaveImage image;  // real space in y, the wave's frequencies in x
  };

  void set_exposure(Shot& shot, const Exposure& exposure, double amplitude) const;
  template <class Body>
  void for_transfer(const Shot& shot, Index strip, const Body& body) const;
  Wave damped_ray(const Shot& shot, Index strip, Index ky) const;
  // From the exit wave to the shots' images; and from their gradients back to its cotangent.
  void expose(const Exposure* exposures);
  void pull_back(LensMoments* moments) const;
  void transfer(const WaveImage& spectrum, const std::vector<Shot>& shots) const;
  void transfer_back(const std::vector<Shot>& shots, const WaveImage& spectrum,
                     const WaveImage& cotangent, LensMoments* moments) const;
  Wave* detect(Index j, Index strip, Wave* wave, int worker) const;
  void undetect(Index j, Index strip, Wave* wave, Wave* slopes) const;
  void to_detector(const Shot& shot, Index strip, Wave* line) const;
  void from_detector(const Shot& shot, Index strip, Wave* line) const;
  template <class Visit>
  void filter(const WaveImage& factors, const Visit& visit) const;
  void record(Index j, bool keep_spectrum) const;
  void unrecord(Index j, float* by_blur) const;
  void weighted_residual(ConstStack measured, Index j, double* partial) const;

  Waves& waves_;
  const WaveImage& exit_wave_;  // its spectrum
  WaveGrid grid_;               // of the period
  std::optional<Padding> padding_;
  Index field_ny_, field_nx_;
  float ray_damping_;
  int threads_;
  Fft fft_y_, fft_x_;
  // The place of the detector's bin for each of the wave's. Adding aliases gives point samples.
  std::vector<Index> fold_y_, fold_x_;
  std::vector<float> qy_, qx_;
  Response response_;
  WaveImage rays_;
  // Empty for a sharp detector: its modulation, one shot's wave, what is being blurred, and
  // the spectrum of the blurred intensity.
  WaveImage modulation_, arrived_, blurred_, recorded_;
  // Empty for white noise: the weights, and each pixel's residual beside its slope.
  WaveImage weights_, residual_;
  std::vector<Shot> shots_;
  // Empty without a diffuse background: its source, and a response and a shot for each exposure.
  std::optional<DiffuseSource> diffuse_;
  std::vector<Response> diffuse_responses_;
  std::vector<Shot> diffuse_shots_;
  Lines lines_, intensities_, staging_;
};

}  // namespace pcaet::cpu::PCAET_ISA

// 4D-STEM: the diffraction patterns of a scanned probe, and their gradients.
#pragma once

#include <array>
#include <limits>
#include <memory>
#include <vector>

#include "pcaet/view.hpp"

namespace pcaet {

// The centre (x, y) of a probe, in Å from the centre of the slices.
using Position = std::array<double, 2>;

// A probe sees a window of whole pixels of the periodic slices, and is Fourier-shifted by the rest
// of its position. It goes through them as in MultislicePlan. A pattern is the intensity of the
// exit wave's orthonormal spectrum, in FFT order, summed over the probe's modes.
//
// Phases are [slice][y][x], in radians. Probes are [mode][y][x], and patterns [position][y][x].
// A plan keeps its tables and workspace from call to call. Threads that share one take turns.
class PCAET_API DiffractionPlan {
 public:
  // Real phases, or complex ones whose imaginary part absorbs; and the gradient by either.
  template <class Real, class Complex>
  struct Either {
    Either(Real* data, Shape shape) : real(data, shape) {}
    Either(Complex* data, Shape shape) : complex(data, shape) {}
    // From a view, or whatever converts to one.
    template <class T, std::enable_if_t<std::is_convertible_v<T&, View<Real>>, int> = 0>
    Either(T&& values) : real(values) {}
    template <class T, std::enable_if_t<std::is_convertible_v<T&, View<Complex>>, int> = 0>
    Either(T&& values) : complex(values) {}

    View<Real> real;
    View<Complex> complex;
  };
  using Phases = Either<const float, const std::complex<float>>;

  // Where the gradients go. The first has the type of the phases, and the others may be left out.
  // The gradient by a complex number is dL/d(Re) + i dL/d(Im).
  struct Gradients {
    Either<float, std::complex<float>> phases;
    WaveView probes = {};
    std::vector<Position>* positions = nullptr;  // is resized
  };

  // `probes` is the shape of the probes. The rest is as for MultislicePlan.
  DiffractionPlan(std::int64_t slices, Shape probes, double energy, double pixel_size,
                  std::vector<double> spacing,
                  double band_limit = std::numeric_limits<double>::infinity(), int threads = 0);
  DiffractionPlan(DiffractionPlan&&) noexcept;
  DiffractionPlan& operator=(DiffractionPlan&&) noexcept;
  ~DiffractionPlan();

  void intensities(Phases phases, ConstWaveView probes, const std::vector<Position>& positions,
                   RealView out);

  // Writes the gradients of L = Σ cotangent intensities.
  void gradient(Phases phases, ConstWaveView probes, const std::vector<Position>& positions,
                ConstRealView cotangent, const Gradients& out);

  // Returns L = Σ (√intensities - amplitudes)², and writes its gradients. Negative amplitudes are
  // left out.
  double loss(Phases phases, ConstWaveView probes, const std::vector<Position>& positions,
              ConstRealView amplitudes, const Gradients& out);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace pcaet

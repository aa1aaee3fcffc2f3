// The CPU back end for one instruction set. Each method is defined in the file of its kernel.
#pragma once

#include "common/backend.hpp"

namespace pcaet::cpu::PCAET_ISA {

class Kernels final : public Backend {
 public:
  explicit Kernels(int threads) : threads_(threads) {}

  void copy(ConstStack in, Stack out) override;
  void permute(ConstStack in, const int (&order)[3], Stack out) override;
  bool all_finite(const float* values, Index count) override;
  void project(ConstStack volume, const Rotation& rotation, Stack slices) override;
  void project_adjoint(ConstStack slices, const Rotation& rotation, float scale, bool accumulate,
                       Stack volume) override;
  void line_integrals(ConstStack volume, const double* angles, int taps, Stack images) override;
  void line_integrals_adjoint(ConstStack images, const double* angles, int taps,
                              Stack volume) override;
  void plane_moments(ConstStack slices, ConstStack gradient, PlaneMoments* out) override;
  void shift_planes(ConstStack in, const Offset* offsets, float scale, Stack out) override;
  void projection_misfit(ConstStack images, ConstStack measured, float sparsity, Index span,
                         Stack gradient, double* losses, ImageMoments* moments) override;
  void bin_slices(ConstStack volume, Index factor, Stack slices) override;
  void bin_slices_adjoint(ConstStack slices, Index factor, Stack volume) override;
  void prox_tv(ConstStack in, float weight, Index iterations, bool nonnegative, Stack out) override;
  double tv_bytes(Index nz, Index ny, Index nx, Index iterations) const override;
  void prox_l1(ConstStack in, float weight, bool nonnegative, Stack out) override;
  void extrapolate(ConstStack current, ConstStack previous, float momentum, Stack out) override;
  void confine(Stack volume, double radius, const float* mask) override;
  void deposit(const AtomList& atoms, Stack slices) override;
  void deposit_gradient(const AtomList& atoms, ConstStack cotangent, AtomGradient out) override;
  void turn_atoms(Index count, const double* positions, const Affine& map,
                  double* indices) override;
  void add_atom_gradients(const AtomPullBack& atoms, double* wrench) override;
  std::unique_ptr<Multislice> multislice(const WaveGrid& grid) override;
  std::unique_ptr<pcaet::Camera> camera(Multislice& waves, const Lens& lens,
                                        const Detector& detector) override;
  std::unique_ptr<Scanner> scanner(const WaveGrid& grid, Index modes) override;

 private:
  int threads_;
};

}  // namespace pcaet::cpu::PCAET_ISA

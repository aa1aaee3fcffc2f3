// The 1D transforms. A pass of radix r splits each block of r * stride points into r blocks of
// `stride`, in place. The inverse undoes the passes in reverse order, with the forward butterflies:
// exchanging the real and imaginary parts before and after a DFT inverts it.
#include "cpu/fft.hpp"

#include <numeric>

#include "cpu/round_trip.hpp"

namespace pcaet::cpu::PCAET_ISA {

namespace {

// A butterfly's cost for each point grows as its prime. Beyond this, Bluestein's method is faster.
constexpr int kLargestPrime = 61;

// Radix 0 stands for the pass's own, an odd prime.
template <int Radix, bool Inverse, bool Twiddled>
__attribute__((flatten)) void run_pass(const Fft::Pass& pass, Wave* begin, Wave* end) {
  const int radix = Radix ? Radix : pass.radix;
  const Index stride = Twiddled ? pass.stride : 1;
  const Complex *twiddles = pass.twiddles.data(), *roots = pass.roots.data();
  for (Wave* block = begin; block < end; block += radix * stride) {
    const Complex* twiddle = twiddles;
    for (Wave* point = block; point < block + stride; ++point, twiddle += radix - 1) {
      const auto in = [&](int n) {
        const Wave& stored = point[n * stride];
        const Wave value = Inverse ? exchanged(stored) : stored;
        return Twiddled && Inverse && n ? value * twiddle[n - 1] : value;
      };
      const auto out = [&](int k, Wave value) {
        if (Twiddled && !Inverse && k) value *= twiddle[k - 1];
        point[k * stride] = Inverse ? exchanged(value) : value;
      };
      if constexpr (Radix) {
        dft<Radix>(in, out);
      } else {
        odd_dft<kLargestPrime>(radix, roots, in, out);
      }
    }
  }
}

template <int Radix>
void set_functions(Fft::Pass& pass) {
  // The last pass has a stride of 1, and twiddle factors that are all 1.
  constexpr bool kAlways = Radix == 0;
  pass.forward = pass.stride > 1 ? run_pass<Radix, false, true> : run_pass<Radix, false, kAlways>;
  pass.inverse = pass.stride > 1 ? run_pass<Radix, true, true> : run_pass<Radix, true, kAlways>;
}

struct Radix {
  int size;
  int cost;  // the relative time of a pass
  void (*set_functions)(Fft::Pass&);
};
// In the order of the passes. Odd factors come last, so that strides are seldom powers of two.
constexpr Radix kRadices[] = {{4, 10, set_functions<4>}, {2, 9, set_functions<2>},
                              {8, 14, set_functions<8>}, {6, 12, set_functions<6>},
                              {3, 10, set_functions<3>}, {5, 12, set_functions<5>},
                              {7, 15, set_functions<7>}, {10, 16, set_functions<10>}};

struct Factoring {
  int cost;
  std::vector<Radix> radices;
};

// The cheapest, from kRadices[first] on, of a length that has no prime factor above 7.
Factoring factor_smooth(Index length, std::size_t first = 0) {
  if (length == 1) return {0, {}};
  Factoring best{1 << 20, {}};
  for (std::size_t r = first; r < std::size(kRadices); ++r) {
    if (length % kRadices[r].size) continue;
    Factoring rest = factor_smooth(length / kRadices[r].size, r);
    rest.cost += kRadices[r].cost;
    rest.radices.insert(rest.radices.begin(), kRadices[r]);
    if (rest.cost < best.cost) best = rest;
  }
  return best;
}

// The part of a length that has no prime factor up to `largest`.
Index rough_part(Index length, int largest) {
  for (int factor = 2; factor <= largest; ++factor) {
    while (length % factor == 0) length /= factor;
  }
  return length;
}

std::vector<Radix> factor(Index length) {
  Index rough = rough_part(length, 7);
  std::vector<Radix> radices = factor_smooth(length / rough).radices;
  for (int prime = 11; rough > 1; prime += 2) {
    for (; rough % prime == 0; rough /= prime) radices.push_back({prime, 0, set_functions<0>});
  }
  return radices;
}

}  // namespace

// Bluestein's method: with c(n) = exp(-πi n² / length), the DFT of x is c ((c x) * conj(c)), and
// that convolution can be padded to any length.
class Fft::Chirp {
 public:
  explicit Chirp(Index length) : length_(length), padded_(smooth(2 * length - 1)), fft_(padded_) {
    const Buffer<Wave> kernel(padded_);
    clear(kernel.get(), padded_);
    for (Index n = 0; n < length; ++n) {
      const Complex c = root_of_unity(n * n, 2 * length);
      chirp_.push_back(c);
      kernel[n] = kernel[(padded_ - n) % padded_] = {splat(c.re), splat(-c.im)};
    }
    fft_.forward_unordered(kernel.get());
    for (Index k = 0; k < padded_; ++k) {
      kernel_.push_back({kernel[k].r[0] / float(padded_), kernel[k].i[0] / float(padded_)});
    }
  }

  void transform(Wave* line, bool inverse) const {
    const auto oriented = [=](Wave value) { return inverse ? exchanged(value) : value; };
    const Buffer<Wave> work(padded_);
    for (Index n = 0; n < length_; ++n) work[n] = oriented(line[n]) * chirp_[n];
    clear(work.get() + length_, padded_ - length_);
    fft_.convolve(work.get(), [&](Index k, Wave value) { return value * kernel_[k]; });
    for (Index k = 0; k < length_; ++k) line[k] = oriented(work[k] * chirp_[k]);
  }

 private:
  static Index smooth(Index least) {
    least = round_up(least, 8);
    while (rough_part(least, 7) > 1) least += 8;
    return least;
  }

  Index length_, padded_;
  Fft fft_;
  std::vector<Complex> chirp_, kernel_;
};

Fft::Fft(Index length) : length_(length), run_(length), places_(std::size_t(length)) {
  if (rough_part(length, kLargestPrime) > 1) {
    std::iota(places_.begin(), places_.end(), 0);
    chirp_ = std::make_unique<Chirp>(length);
    return;
  }
  Index stride = length;
  for (const Radix& radix : factor(length)) {
    stride /= radix.size;
    Pass pass{radix.size, stride, nullptr, nullptr, {}, {}};
    radix.set_functions(pass);
    for (Index j = 0; j < stride; ++j) {
      for (int k = 1; k < radix.size; ++k) {
        pass.twiddles.push_back(root_of_unity(j * k, stride * radix.size));
      }
    }
    for (int k = 0; k < radix.size; ++k) pass.roots.push_back(root_of_unity(k, radix.size));
    passes_.push_back(std::move(pass));
  }
  if (passes_.size() > 1) run_ = passes_[0].stride;

  for (Index k = 0; k < length; ++k) {
    Index digits = k;
    for (const Pass& pass : passes_) {
      places_[k] += digits % pass.radix * pass.stride;
      digits /= pass.radix;
    }
  }
  // Each cycle of the permutation, as a chain of swaps.
  std::vector<bool> done(places_.size());
  for (Index start = 0; start < length; ++start) {
    for (Index k = start; !done[k]; k = places_[k]) {
      done[k] = true;
      if (places_[k] != start) swaps_.emplace_back(k, places_[k]);
    }
  }
}

Fft::Fft(Fft&&) noexcept = default;
Fft::~Fft() = default;

void Fft::forward_outer(Wave* line) const {
  if (chirp_) chirp_->transform(line, false);
  if (!passes_.empty()) passes_[0].forward(passes_[0], line, line + length_);
}

void Fft::inverse_outer(Wave* line) const {
  if (chirp_) chirp_->transform(line, true);
  if (!passes_.empty()) passes_[0].inverse(passes_[0], line, line + length_);
}

void Fft::forward_inner(Wave* run, std::size_t spared) const {
  for (std::size_t p = 1; p + spared < passes_.size(); ++p) {
    passes_[p].forward(passes_[p], run, run + run_);
  }
}

void Fft::inverse_inner(Wave* run, std::size_t spared) const {
  for (auto p = passes_.size() - spared; p-- > 1;) passes_[p].inverse(passes_[p], run, run + run_);
}

void Fft::forward_unordered(Wave* line) const {
  forward_outer(line);
  for (Index begin = 0; begin < length_; begin += run_) forward_inner(line + begin);
}

void Fft::inverse_unordered(Wave* line) const {
  for (Index begin = 0; begin < length_; begin += run_) inverse_inner(line + begin);
  inverse_outer(line);
}

void Fft::forward(Wave* line) const {
  forward_unordered(line);
  for (const auto& [a, b] : swaps_) std::swap(line[a], line[b]);
}

void Fft::inverse(Wave* line) const {
  for (auto s = swaps_.rbegin(); s != swaps_.rend(); ++s)
    std::swap(line[s->first], line[s->second]);
  inverse_unordered(line);
}

}  // namespace pcaet::cpu::PCAET_ISA

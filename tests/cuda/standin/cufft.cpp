// cuFFT on the host: unnormalised transforms in single precision, with the documented order of
// calls enforced, the work area overwritten, and the callbacks run.
#include <cufftXt.h>

#include <complex>
#include <cstring>
#include <map>
#include <string_view>
#include <vector>

#include "cuda/slice.cuh"
#include "machine.hpp"

cufftComplex pcaet_transmit(void*, unsigned long long, void*, void*);
void pcaet_propagate(void*, unsigned long long, cufftComplex, void*, void*);

namespace pcaet::cuda {
std::string_view callback_fatbin() { return "linked by the host compiler"; }
}  // namespace pcaet::cuda

namespace {

using namespace standin;
using Value = std::complex<float>;

struct Plan {
  int device = current_device;
  bool automatic = true;
  long long ny = 0, nx = 0, batch = 0;
  void *work = nullptr, *load_info = nullptr, *store_info = nullptr;
  cudaStream_t stream = nullptr;

  std::size_t count() const { return std::size_t(batch * ny * nx); }
  std::size_t bytes() const { return count() * sizeof(cufftComplex); }
};

auto& plans = *new std::map<cufftHandle, Plan>;  // outlives Python
cufftHandle last_handle = 0;

// Calls body(plan) if the plan exists, is on this device, and has or has not been `made`.
template <class Body>
cufftResult with_plan(cufftHandle handle, bool made, const Body& body) {
  const Call call;
  const auto found = plans.find(handle);
  if (!has_context || found == plans.end() || found->second.device != current_device ||
      (found->second.batch > 0) != made) {
    return CUFFT_INVALID_PLAN;
  }
  return body(found->second);
}

// Stockham's transform of `stride` interleaved lines of length n, one prime factor at a time. A
// butterfly's terms are summed pairwise, so that rounding grows as a library's does, with log n.
void transform(Value* data, long long n, long long stride, const std::vector<Value>& roots) {
  const auto whole = static_cast<long long>(roots.size());
  std::vector<Value> next(std::size_t(n * stride)), terms(next.size());
  for (long long radix = 2; n > 1; n /= radix, stride *= radix) {
    while (n % radix) ++radix;
    const long long rest = n / radix;
    for (long long p = 0; p < rest; ++p) {
      for (long long k = 0; k < radix; ++k) {
        for (long long j = 0; j < radix; ++j) {
          const Value root = roots[k * (p + j * rest) % n * (whole / n)];
          const Value* in = data + (p + j * rest) * stride;
          for (long long q = 0; q < stride; ++q) terms[j * stride + q] = root * in[q];
        }
        for (long long left = radix; left > 1; left -= left / 2) {
          const Value* upper = &terms[(left - left / 2) * stride];
          for (long long i = 0; i < left / 2 * stride; ++i) terms[i] += upper[i];
        }
        std::copy_n(terms.begin(), stride, &next[(p * radix + k) * stride]);
      }
    }
    std::copy(next.begin(), next.end(), data);
  }
}

// Transforms the columns of an image, and transposes it.
void transform_columns(Value* image, long long rows, long long columns, int direction) {
  static auto& tables = *new std::map<long long, std::vector<Value>>;
  std::vector<Value>& roots = tables[direction * rows];
  for (auto k = static_cast<long long>(roots.size()); k < rows; ++k) {
    roots.emplace_back(std::polar(1.0, direction * 2 * M_PI * k / rows));
  }
  transform(image, rows, columns, roots);
  const std::vector<Value> copy(image, image + rows * columns);
  for (long long y = 0; y < rows; ++y) {
    for (long long x = 0; x < columns; ++x) image[x * rows + y] = copy[y * columns + x];
  }
}

void execute(const Plan& plan, cufftComplex* in, cufftComplex* out, int direction) {
  const std::int64_t flaw = state.fft_flaw;
  const auto* table = static_cast<const pcaet::cuda::StepTable*>(plan.load_info);
  const bool twice =
      table && (flaw == kLoadTwice || (flaw == kLoadPackedTwice && table->slices[0].slices.packed));
  std::vector<Value> values(plan.count());
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (twice) pcaet_transmit(in, i, plan.load_info, nullptr);
    const cufftComplex value =
        plan.load_info ? pcaet_transmit(in, i, plan.load_info, nullptr) : in[i];
    values[i] = {value.x, value.y};
  }
  std::memset(plan.work, 0xff, plan.bytes());
  for (long long image = 0; image < plan.batch; ++image) {
    transform_columns(&values[image * plan.ny * plan.nx], plan.ny, plan.nx, direction);
    transform_columns(&values[image * plan.ny * plan.nx], plan.nx, plan.ny, direction);
  }
  // Another array, half a page out of step with the caller's.
  const bool elsewhere = plan.store_info && flaw == kStoreElsewhere;
  std::vector<cufftComplex> other(elsewhere ? values.size() + 512 : 0);
  const auto shift = (std::uintptr_t(out) - std::uintptr_t(other.data()) + 2048) % 4096;
  cufftComplex* const to = elsewhere ? other.data() + shift / sizeof(cufftComplex) : out;
  for (std::size_t i = 0; i < values.size(); ++i) {
    const cufftComplex value{values[i].real(), values[i].imag()};
    if (plan.store_info && flaw != kSkipStore) {
      pcaet_propagate(to, i, value, plan.store_info, nullptr);
    } else {
      to[i] = value;
    }
    out[i] = to[i];
  }
}

// Before CUDA 13.3, cuFFT has no kernels with link-time callbacks for a larger prime factor.
bool takes_callbacks(long long size) {
  for (int factor = 2; factor <= 127; ++factor) {
    while (size % factor == 0) size /= factor;
  }
  return size == 1;
}

}  // namespace

cufftResult cufftGetVersion(int* version) { return *version = CUFFT_VERSION, CUFFT_SUCCESS; }

cufftResult cufftCreate(cufftHandle* handle) {
  const Call call;
  plans[*handle = ++last_handle] = Plan();
  return CUFFT_SUCCESS;
}

cufftResult cufftDestroy(cufftHandle handle) {
  const Call call;
  return plans.erase(handle) ? CUFFT_SUCCESS : CUFFT_INVALID_PLAN;
}

cufftResult cufftSetAutoAllocation(cufftHandle handle, int automatic) {
  return with_plan(handle, false,
                   [&](Plan& plan) { return plan.automatic = automatic, CUFFT_SUCCESS; });
}

cufftResult cufftXtSetJITCallback(cufftHandle handle, const char* name, const void* fatbin,
                                  std::size_t bytes, cufftXtCallbackType type, void** info) {
  return with_plan(handle, false, [&](Plan& plan) {
    const bool load = type == CUFFT_CB_LD_COMPLEX;
    if (std::strcmp(name, load ? "pcaet_transmit" : "pcaet_propagate") || !fatbin || !bytes ||
        !is_device_memory(*info, 1)) {
      return CUFFT_INVALID_VALUE;
    }
    (load ? plan.load_info : plan.store_info) = *info;
    return CUFFT_SUCCESS;
  });
}

// Asks for a work area as large as the data.
cufftResult cufftMakePlanMany64(cufftHandle handle, int rank, long long* sizes, long long* in_embed,
                                long long, long long, long long* out_embed, long long, long long,
                                cufftType, long long batch, std::size_t* work_bytes) {
  return with_plan(handle, false, [&](Plan& plan) {
    // An automatic work area would escape the count of device memory.
    if (rank != 2 || in_embed || out_embed || std::min({sizes[0], sizes[1], batch}) < 1 ||
        plan.automatic) {
      return CUFFT_INVALID_VALUE;
    }
    if (plan.load_info && state.fft_flaw == kDoNotLink) return CUFFT_NVJITLINK_FAILURE;
    if (plan.load_info && !(takes_callbacks(sizes[0]) && takes_callbacks(sizes[1]))) {
      return CUFFT_NOT_SUPPORTED;
    }
    plan.ny = sizes[0], plan.nx = sizes[1], plan.batch = batch;
    *work_bytes = plan.bytes();
    ++state.plans;
    return CUFFT_SUCCESS;
  });
}

cufftResult cufftSetWorkArea(cufftHandle handle, void* work) {
  return with_plan(handle, true, [&](Plan& plan) { return plan.work = work, CUFFT_SUCCESS; });
}

cufftResult cufftSetStream(cufftHandle handle, cudaStream_t stream) {
  return with_plan(handle, true, [&](Plan& plan) { return plan.stream = stream, CUFFT_SUCCESS; });
}

cufftResult cufftExecC2C(cufftHandle handle, cufftComplex* in, cufftComplex* out, int direction) {
  return with_plan(handle, true, [&](Plan& plan) {
    if (!is_device_memory(plan.work, plan.bytes())) return CUFFT_NO_WORKSPACE;
    for (const cufftComplex* array : {in, out}) {
      if (!is_device_memory(array, plan.bytes()) || std::uintptr_t(array) % alignof(cufftComplex)) {
        return CUFFT_INVALID_VALUE;
      }
    }
    if (in != out && std::size_t(std::abs(in - out)) < plan.count()) return CUFFT_INVALID_VALUE;
    ++state.transforms;
    if (state.fft_flaw == kDoNotCapture && is_capturing(plan.stream)) return CUFFT_EXEC_FAILED;
    const auto run = [=] {
      if (!plans.count(handle)) abandon("a plan was destroyed under its queued transforms");
      execute(plan, in, out, direction);
    };
    const Pointers touched{{in, out, plan.work, plan.load_info}};
    const cudaError_t status = submit(plan.stream, {run, touched, 0, std::int64_t(plan.count())});
    return status == cudaSuccess ? CUFFT_SUCCESS : CUFFT_EXEC_FAILED;
  });
}

#include "cpu/dispatch.hpp"

#include <algorithm>
#include <stdexcept>

#include "cpu/threads.hpp"

namespace pcaet::cpu {

// Each is defined in that instruction set's build of elementwise.cpp.
namespace portable {
std::unique_ptr<Backend> make_kernels(int threads);
}
namespace avx2 {
std::unique_ptr<Backend> make_kernels(int threads);
}
namespace avx512 {
std::unique_ptr<Backend> make_kernels(int threads);
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
#ifdef PCAET_X86_KERNELS
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      names.emplace_back("avx512");
    }
    names.emplace_back("avx2");
  }
#endif
  names.emplace_back("portable");
  return names;
}

std::unique_ptr<Backend> make_backend(const std::string& instruction_set, int threads) {
  const auto names = instruction_sets();
  if (std::find(names.begin(), names.end(), instruction_set) == names.end()) {
    throw std::invalid_argument("this processor cannot run the kernels for " + instruction_set);
  }
  if (threads < 1) throw std::invalid_argument("threads must be at least 1");
  threads = std::min(threads, kMostThreads);
#ifdef PCAET_X86_KERNELS
  if (instruction_set == "avx512") return avx512::make_kernels(threads);
  if (instruction_set == "avx2") return avx2::make_kernels(threads);
#endif
  return portable::make_kernels(threads);
}

}  // namespace pcaet::cpu

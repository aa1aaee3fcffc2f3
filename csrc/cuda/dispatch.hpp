// The way into the CUDA back end, free of CUDA's headers.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "common/backend.hpp"

namespace pcaet::cuda {

// When the kernels of a slice run inside cuFFT, as its callbacks. They never do if they are wrong.
// The two forms round differently, so no timing takes part in the choice.
enum class Fusion {
  kNever,
  kIfRight,
  kAsked,  // the same, with a warning if cuFFT refuses them
};

// What came of running both forms of a slice, on waves of one size.
struct FusionTrial {
  int device;
  Index ny, nx, tilts;
  bool right = false;
  std::string refusal{};  // cuFFT's, if it would not run the callbacks

  std::string reason() const {
    if (!refusal.empty()) return refusal;
    return right ? "they are right" : "their result differs from the kernels'";
  }
};

// Where a back end works, and what it borrows from its caller.
struct Client {
  int device;
  std::uintptr_t stream;
  // Memory on the device, aligned to 16 bytes. It is released while work on it may still be
  // queued, so it must only be reused in the order of `stream`.
  std::function<std::shared_ptr<void>(std::size_t bytes)> allocate;
  std::function<void(const std::string&)> warn;
  Fusion fusion;
  bool graphs;  // replay repeated work as CUDA graphs
};

std::unique_ptr<Backend> make_backend(Client client);

// Throws if there is no driver, or one that is too old.
int device_count();
// The name, architecture and memory of a device. Throws if this build has no code for it.
std::string describe_device(int device);
std::string describe_libraries();
// The same in every process, whichever devices it can see.
std::string device_uuid(int device);
// Those of this process so far.
std::vector<FusionTrial> fusion_trials();

// callbacks.cu as link-time IR. The build generates the definition.
std::string_view callback_fatbin();

}  // namespace pcaet::cuda

// The part of the CUDA runtime and of the kernel language that csrc/cuda uses, for a host compiler.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <functional>
#include <utility>
#include <vector>

#define CUDART_VERSION 13000
#define __global__
#define __device__
#define __launch_bounds__(...)
// Blocks run one after another.
#define __shared__ static
#define __syncthreads() ::standin::barrier(__LINE__)

enum cudaError_t { cudaSuccess = 0, cudaErrorNoDevice = 100, cudaErrorStandIn = 719 };
enum cudaMemcpyKind {
  cudaMemcpyHostToDevice = 1,
  cudaMemcpyDeviceToHost,
  cudaMemcpyDeviceToDevice
};
enum cudaStreamCaptureMode { cudaStreamCaptureModeThreadLocal = 1 };
using cudaStream_t = struct CUstream_st*;
using cudaGraph_t = struct CUgraph_st*;
using cudaGraphExec_t = struct CUgraphExec_st*;
#define cudaStreamNonBlocking 1
#define cudaStreamPerThread (reinterpret_cast<cudaStream_t>(2))

struct dim3 {
  dim3(unsigned nx = 1, unsigned ny = 1, unsigned nz = 1) : x(nx), y(ny), z(nz) {}
  unsigned x, y, z;
};
struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  std::size_t dynamicSmemBytes;
  cudaStream_t stream;
};
struct cudaDeviceProp {
  char name[256];
  struct {
    char bytes[16];
  } uuid;
  std::size_t totalGlobalMem;
  int major, minor;
};
struct cudaFuncAttributes {};

inline dim3 threadIdx, blockIdx;

const char* cudaGetErrorString(cudaError_t status);
cudaError_t cudaGetLastError();
cudaError_t cudaDriverGetVersion(int* version);
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaGetDevice(int* device);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device);
cudaError_t cudaMalloc(void** data, std::size_t bytes);
cudaError_t cudaFree(void* data);
cudaError_t cudaMemsetAsync(void* data, int value, std::size_t bytes, cudaStream_t stream);
cudaError_t cudaMemcpyAsync(void* to, const void* from, std::size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream);
cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);
cudaError_t cudaDeviceSynchronize();
cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode);
cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph);
cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* executable, cudaGraph_t graph,
                                          unsigned long long flags);
cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t stream);
cudaError_t cudaGraphDestroy(cudaGraph_t graph);
cudaError_t cudaGraphExecDestroy(cudaGraphExec_t executable);
inline cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, void (*)()) { return cudaSuccess; }

namespace standin {

void barrier(int line);

// The addresses among a kernel's arguments.
struct Pointers {
  std::vector<const void*> device;
  bool host = false;

  // Takes any 8 aligned bytes of an object that are an address.
  void add(const void* object, std::size_t bytes);
  template <class T>
  void add([[maybe_unused]] T argument) {
#if __has_builtin(__builtin_clear_padding)  // padding holds stale pointers, so it must go first
    __builtin_clear_padding(&argument);
    add(&argument, sizeof argument);
#endif
  }
};

cudaError_t launch(const cudaLaunchConfig_t& config, void* function, Pointers pointers,
                   std::function<void()> thread);

}  // namespace standin

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  static_assert((sizeof(Parameters) + ...) <= 4096, "CUDA's limit on a kernel's arguments");
  return [&](Parameters... copies) {
    standin::Pointers pointers;
    (pointers.add(copies), ...);
    return standin::launch(*config, reinterpret_cast<void*>(kernel), std::move(pointers),
                           [=] { kernel(copies...); });
  }(std::forward<Arguments>(arguments)...);
}

inline int min(int a, int b) { return std::min(a, b); }
inline int max(int a, int b) { return std::max(a, b); }
inline float rsqrtf(float x) { return 1 / std::sqrt(x); }
inline void sincospif(float x, float* sine, float* cosine) {
  *sine = float(std::sin(M_PI * x)), *cosine = float(std::cos(M_PI * x));
}
// There is no float version: sums in the order of arrival would not repeat.
inline unsigned atomicAdd(unsigned* counter, unsigned step) {
  return std::exchange(*counter, *counter + step);
}

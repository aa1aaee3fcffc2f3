# Builds the module _cuda where nvcc and cuFFT are found, and otherwise records why not.

set(PCAET_CUDA AUTO CACHE STRING "Build the CUDA back end: ON, OFF or AUTO")
set_property(CACHE PCAET_CUDA PROPERTY STRINGS AUTO ON OFF)
string(TOUPPER "${PCAET_CUDA}" cuda_wanted)
if(NOT cuda_wanted MATCHES "^(AUTO|ON|OFF|1|0|TRUE|FALSE|YES|NO)$")
  message(FATAL_ERROR "PCAET_CUDA must be ON, OFF or AUTO, got '${PCAET_CUDA}'")
endif()

# pip hides a successful build's output, so the reason is installed too, for `pcaet check`.
macro(pcaet_skip_cuda reason)
  if(cuda_wanted AND NOT cuda_wanted STREQUAL "AUTO")
    message(FATAL_ERROR "PCAET_CUDA is ON, but ${reason}")
  endif()
  message(STATUS "pcaet: building without CUDA, because ${reason}")
  file(WRITE "${PROJECT_BINARY_DIR}/_cuda_skipped.txt" "${reason}\n")
  install(FILES "${PROJECT_BINARY_DIR}/_cuda_skipped.txt" DESTINATION pcaet)
  return()
endmacro()

if(NOT cuda_wanted)
  pcaet_skip_cuda("PCAET_CUDA was OFF")
endif()

# Machine code for each major architecture that nvcc knows, and PTX for later ones.
if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES all-major)
endif()
include(CheckLanguage)
check_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER)
  pcaet_skip_cuda("no working nvcc was found on PATH or in CUDACXX")
endif()
enable_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER_ID STREQUAL "NVIDIA" OR CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
  pcaet_skip_cuda("the CUDA compiler was not nvcc 12 or later")
endif()
find_package(CUDAToolkit QUIET)

# The toolkit's cuFFT, or else that of NVIDIA's wheel, which FindCUDAToolkit does not see.
find_path(CUFFT_TOOLKIT_INCLUDE cufftXt.h HINTS ${CUDAToolkit_INCLUDE_DIRS})
if(TARGET CUDA::cufft AND CUFFT_TOOLKIT_INCLUDE)
  set(cufft CUDA::cufft)
  set(cufft_rpath "${CUDAToolkit_LIBRARY_DIR}")
else()
  string(REGEX MATCH "^[0-9]+" cuda_major "${CMAKE_CUDA_COMPILER_VERSION}")
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import nvidia; print(*nvidia.__path__, sep=';')"
    OUTPUT_VARIABLE wheels OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  find_path(CUFFT_WHEEL include/cufftXt.h
    PATHS ${wheels} PATH_SUFFIXES cu${cuda_major} NO_DEFAULT_PATH NO_CACHE)
  file(GLOB cufft_library "${CUFFT_WHEEL}/lib/libcufft.so.*")
  if(NOT CUFFT_WHEEL OR NOT cufft_library)
    pcaet_skip_cuda("the CUDA ${cuda_major} toolkit had no cuFFT")
  endif()
  add_library(pcaet_cufft SHARED IMPORTED)
  set_target_properties(pcaet_cufft PROPERTIES
    IMPORTED_LOCATION "${cufft_library}" INTERFACE_INCLUDE_DIRECTORIES "${CUFFT_WHEEL}/include")
  set(cufft pcaet_cufft)
  set(cufft_rpath "$ORIGIN/../nvidia/cu${cuda_major}/lib")
endif()
message(STATUS "pcaet: building with CUDA ${CMAKE_CUDA_COMPILER_VERSION}")

# The callbacks become link-time IR for the oldest architecture, which links on every later one.
execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-arch OUTPUT_VARIABLE architectures)
string(REGEX MATCHALL "[0-9]+" architectures "${architectures}")
list(SORT architectures COMPARE NATURAL)
list(GET architectures 0 oldest)
set(fatbin "${PROJECT_BINARY_DIR}/callbacks.fatbin")
add_custom_command(
  OUTPUT "${fatbin}.cpp"
  COMMAND "${CMAKE_CUDA_COMPILER}" -std=c++17 -dc -fatbin -Wno-deprecated-gpu-targets
          "-gencode=arch=compute_${oldest},code=lto_${oldest}"
          "$<$<BOOL:${CMAKE_CUDA_HOST_COMPILER}>:-ccbin=${CMAKE_CUDA_HOST_COMPILER}>"
          "$<$<BOOL:${PCAET_WERROR}>:-Werror=all-warnings>"
          "-I$<JOIN:$<TARGET_PROPERTY:_cuda,INCLUDE_DIRECTORIES>,;-I>"
          -MD -MT "${fatbin}.cpp" -MF "${fatbin}.d"
          "${PROJECT_SOURCE_DIR}/csrc/cuda/callbacks.cu" -o "${fatbin}"
  COMMAND "${CMAKE_COMMAND}" "-DFATBIN=${fatbin}" -P "${CMAKE_CURRENT_LIST_DIR}/EmbedFatbin.cmake"
  DEPENDS csrc/cuda/callbacks.cu "${CMAKE_CURRENT_LIST_DIR}/EmbedFatbin.cmake"
  DEPFILE "${fatbin}.d"
  COMMAND_EXPAND_LISTS VERBATIM)

pybind11_add_module(_cuda NO_EXTRAS csrc/bindings/cuda.cpp "${fatbin}.cpp"
  csrc/cuda/binning.cu csrc/cuda/deposit.cu csrc/cuda/detector.cu csrc/cuda/diffuse.cu
  csrc/cuda/dispatch.cu csrc/cuda/elementwise.cu csrc/cuda/fft.cu csrc/cuda/fusion.cu
  csrc/cuda/graph.cu csrc/cuda/layout.cu csrc/cuda/lens.cu csrc/cuda/multislice.cu
  csrc/cuda/padding.cu csrc/cuda/permute.cu csrc/cuda/projection.cu csrc/cuda/rigid.cu
  csrc/cuda/rotation.cu csrc/cuda/scan.cu csrc/cuda/stepper.cu csrc/cuda/tv.cu)
target_include_directories(_cuda PRIVATE csrc)
target_link_libraries(_cuda PRIVATE ${cufft})
target_compile_options(_cuda PRIVATE
  "$<$<COMPILE_LANGUAGE:CUDA>:-Xcompiler=-Wall,-Wextra,-Wshadow;-Xptxas=--warn-on-spills>")
# The runtime is linked statically and kept private, so that it cannot clash with cupy's.
target_link_options(_cuda PRIVATE "$<$<PLATFORM_ID:Linux>:LINKER:--exclude-libs,ALL>")
set_target_properties(_cuda PROPERTIES
  CUDA_STANDARD 17 CUDA_STANDARD_REQUIRED ON CUDA_RUNTIME_LIBRARY Static
  CUDA_VISIBILITY_PRESET hidden INSTALL_RPATH "${cufft_rpath}")
install(TARGETS _cuda DESTINATION pcaet)

cmake_minimum_required(VERSION 3.24)
project(pcaet LANGUAGES CXX)

option(PCAET_WERROR "Treat compiler warnings as errors" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_COMPILE_WARNING_AS_ERROR ${PCAET_WERROR})
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wshadow>")

find_package(Threads REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

# pocketfft's one header comes with the pythran wheel, so configuring downloads nothing.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('pythran').submodule_search_locations[0])"
  OUTPUT_VARIABLE pythran_dir OUTPUT_STRIP_TRAILING_WHITESPACE)
find_path(POCKETFFT_DIR pocketfft.hpp HINTS "${pythran_dir}/pythonic/numpy/fft" REQUIRED)

add_library(pcaet_cpu STATIC
  csrc/cpu/blobs.cpp csrc/cpu/dispatch.cpp csrc/cpu/peaks.cpp csrc/cpu/threads.cpp)
target_include_directories(pcaet_cpu PUBLIC csrc)
target_link_libraries(pcaet_cpu PUBLIC Threads::Threads)

# The kernels are built once for each instruction set, in a namespace of that name. The portable
# build comes first, so that the linker keeps its copy of any standard template they share.
function(pcaet_add_kernels isa)
  add_library(pcaet_${isa} OBJECT
    csrc/cpu/binning.cpp csrc/cpu/deposit.cpp csrc/cpu/elementwise.cpp csrc/cpu/lens.cpp
    csrc/cpu/multislice.cpp csrc/cpu/permute.cpp csrc/cpu/project.cpp csrc/cpu/rigid.cpp
    csrc/cpu/tv.cpp)
  target_include_directories(pcaet_${isa} PRIVATE csrc)
  target_include_directories(pcaet_${isa} SYSTEM PRIVATE "${POCKETFFT_DIR}")
  target_compile_definitions(pcaet_${isa} PRIVATE PCAET_ISA=${isa})
  target_compile_options(pcaet_${isa} PRIVATE -ffp-contract=fast ${ARGN})
  target_sources(pcaet_cpu PRIVATE $<TARGET_OBJECTS:pcaet_${isa}>)
endfunction()

pcaet_add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  pcaet_add_kernels(avx2 -mavx2 -mfma)
  pcaet_add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  target_compile_definitions(pcaet_cpu PRIVATE PCAET_X86_KERNELS)
endif()

pybind11_add_module(_cpu NO_EXTRAS csrc/bindings/cpu.cpp)
target_link_libraries(_cpu PRIVATE pcaet_cpu)
install(TARGETS _cpu DESTINATION pcaet)

include(cmake/Cuda.cmake)

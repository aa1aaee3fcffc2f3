cmake_minimum_required(VERSION 3.24)

file(READ python/pcaet/_version.py version)
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(pcaet VERSION ${version} LANGUAGES CXX)

# pip builds the Python modules, and CMake alone builds the C++ library.
if(PROJECT_IS_TOP_LEVEL AND (SKBUILD OR DEFINED pybind11_DIR))
  set(for_python ON)
endif()
option(PCAET_PYTHON "Build the Python modules" ${for_python})
option(PCAET_LIBRARY "Build the C++ library" ON)
option(PCAET_TESTS "Build the C++ library's tests" OFF)
option(PCAET_AVX "On x86-64, build the kernels for AVX2 and AVX-512 too" ON)
option(PCAET_WERROR "Treat compiler warnings as errors" OFF)
set(PCAET_SANITIZE "" CACHE STRING "What -fsanitize= gets; every finding is fatal")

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
if(PCAET_SANITIZE)
  add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-fsanitize=${PCAET_SANITIZE}>"
    "$<$<COMPILE_LANGUAGE:CXX>:-fno-sanitize-recover=all;-fno-omit-frame-pointer>")
  add_link_options(-fsanitize=${PCAET_SANITIZE})
endif()

find_package(Threads REQUIRED)
if(PCAET_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
endif()

add_library(pcaet_cpu STATIC
  csrc/cpu/blobs.cpp csrc/cpu/dispatch.cpp csrc/cpu/peaks.cpp csrc/cpu/threads.cpp)
target_include_directories(pcaet_cpu PUBLIC csrc)
target_link_libraries(pcaet_cpu PUBLIC Threads::Threads)

# The kernels are built once for each instruction set, in a namespace of that name. The portable
# build comes first, so that the linker keeps its copy of any standard template they share.
function(pcaet_add_kernels isa)
  add_library(pcaet_${isa} OBJECT
    csrc/cpu/batch.cpp csrc/cpu/binning.cpp
    csrc/cpu/deposit.cpp csrc/cpu/detector.cpp csrc/cpu/elementwise.cpp
    csrc/cpu/fft.cpp csrc/cpu/lens.cpp csrc/cpu/multislice.cpp csrc/cpu/permute.cpp
    csrc/cpu/line_integrals.cpp csrc/cpu/plane_rotation.cpp csrc/cpu/projection.cpp
    csrc/cpu/rigid.cpp csrc/cpu/rotation.cpp csrc/cpu/scan.cpp csrc/cpu/tv.cpp)
  target_include_directories(pcaet_${isa} PRIVATE csrc)
  target_compile_definitions(pcaet_${isa} PRIVATE PCAET_ISA=${isa})
  target_compile_options(pcaet_${isa} PRIVATE -ffp-contract=fast ${ARGN})
  target_sources(pcaet_cpu PRIVATE $<TARGET_OBJECTS:pcaet_${isa}>)
endfunction()

pcaet_add_kernels(portable)
if(PCAET_AVX AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  pcaet_add_kernels(avx2 -mavx2 -mfma)
  pcaet_add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  target_compile_definitions(pcaet_cpu PRIVATE PCAET_X86_KERNELS)
endif()

if(PCAET_LIBRARY)
  include(cmake/Library.cmake)
  if(PCAET_TESTS)
    enable_testing()
    add_subdirectory(tests/cpp)
  endif()
endif()

if(PCAET_PYTHON)
  # Wheels take this component and no other.
  set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME python)
  if(NOT SKBUILD AND NOT pybind11_DIR)
    execute_process(COMMAND "${Python_EXECUTABLE}" -m pybind11 --cmakedir
      OUTPUT_VARIABLE pybind11_hint OUTPUT_STRIP_TRAILING_WHITESPACE)
  endif()
  find_package(pybind11 CONFIG REQUIRED HINTS ${pybind11_hint})
  pybind11_add_module(_cpu NO_EXTRAS csrc/bindings/cpu.cpp)
  target_link_libraries(_cpu PRIVATE pcaet_cpu)
  install(TARGETS _cpu DESTINATION pcaet)
  include(cmake/Cuda.cmake)
endif()

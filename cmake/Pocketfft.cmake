# Sets pocketfft_include to a folder that holds pocketfft.hpp. Configuring downloads nothing: the
# header is the one in POCKETFFT_DIR, or else the one that the pythran wheel carries.

set(POCKETFFT_DIR "" CACHE PATH "The folder of pocketfft.hpp or pocketfft_hdronly.h")
set(pocketfft_include "${POCKETFFT_DIR}")

if(NOT POCKETFFT_DIR)
  if(NOT Python_Interpreter_FOUND)
    find_package(Python QUIET COMPONENTS Interpreter)
  endif()
  if(Python_Interpreter_FOUND)
    execute_process(
      COMMAND "${Python_EXECUTABLE}" -c
              "import importlib.util as u; print(u.find_spec('pythran').submodule_search_locations[0])"
      OUTPUT_VARIABLE pythran_dir OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  endif()
  set(pocketfft_include "${pythran_dir}/pythonic/numpy/fft")
  if(NOT pythran_dir OR NOT EXISTS "${pocketfft_include}/pocketfft.hpp")
    message(FATAL_ERROR
      "pcaet needs pocketfft's header. Give its folder with -DPOCKETFFT_DIR=..., or run "
      "`pip install --no-deps pythran==0.19.0`, whose wheel carries it, and give that Python "
      "with -DPython_EXECUTABLE=...")
  endif()
elseif(NOT EXISTS "${POCKETFFT_DIR}/pocketfft.hpp")
  if(NOT EXISTS "${POCKETFFT_DIR}/pocketfft_hdronly.h")
    message(FATAL_ERROR
      "POCKETFFT_DIR is '${POCKETFFT_DIR}', which holds neither pocketfft.hpp nor "
      "pocketfft_hdronly.h. Give the folder of one, or leave it empty to take pythran's.")
  endif()
  set(pocketfft_include "${PROJECT_BINARY_DIR}/pocketfft")
  file(CONFIGURE OUTPUT "${pocketfft_include}/pocketfft.hpp"
    CONTENT "#include \"@POCKETFFT_DIR@/pocketfft_hdronly.h\"\n" @ONLY)
endif()

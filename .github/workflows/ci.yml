name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      CXX: g++-12
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # The runtimes of GCC 12's sanitizers cannot start with more random bits than this.
      - run: sudo sysctl vm.mmap_rnd_bits=28
      - run: .ci/run

  # Compiles, links and loads the CUDA module. The runners have no GPU to run it on.
  cuda:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      PCAET_CUDA: "ON"
      PCAET_WERROR: "ON"
      CUDAARCHS: 75-real;90-real;120
      CUDAFLAGS: -Xptxas=-v
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install nvcc from NVIDIA's wheels
        run: |
          pip install --target "$RUNNER_TEMP/toolkit" "cuda-toolkit[cccl,crt,cudart,nvcc,nvvm]==13.0.*"
          toolkit=$RUNNER_TEMP/toolkit/nvidia/cu13
          # nvcc and CMake look for these names, which a wheel cannot hold as links.
          ln -s lib "$toolkit/lib64"
          ln -s libcudart.so.13 "$toolkit/lib/libcudart.so"
          echo "$toolkit/bin" >>"$GITHUB_PATH"
      - run: pip install --log "$RUNNER_TEMP/pip.log" ".[cuda,test]"
      - run: python -c "import pcaet._cuda"
      - run: awk -f .ci/registers.awk "$RUNNER_TEMP/pip.log"
      - run: pytest tests/cuda/test_build.py

  install:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update
      - run: sudo apt-get install -y ccache clang g++-aarch64-linux-gnu qemu-user
      - run: scripts/check_install

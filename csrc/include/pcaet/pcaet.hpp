// pcaet's CPU kernels. What holds for every function:
//   - A bad argument throws std::invalid_argument, which names it, before anything is written.
//     Inputs must be finite, and an output may not overlap any other argument.
//   - `threads` is the most threads to use; 0 takes the cores that the process may run on. No
//     result depends on it.
//   - It may be called from several threads at once.
#pragma once

#include "pcaet/diffraction.hpp"
#include "pcaet/multislice.hpp"
#include "pcaet/proximal.hpp"
#include "pcaet/rotation.hpp"

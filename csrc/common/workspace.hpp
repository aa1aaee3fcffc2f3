// The memory that a caller must leave for a plan, on any back end.
#pragma once

#include "common/views.hpp"

namespace pcaet {

// Complex images: one for each kept slice and each exposure, and twelve for the waves, the spectra,
// the tables and their set-up. A double, as it is asked of plans that no machine could hold.
inline double plan_bytes(double ny, double nx, double kept_slices, double exposures) {
  return sizeof(Complex) * ny * nx * (kept_slices + exposures + 12);
}

}  // namespace pcaet

// The Python face of a multislice plan.
#pragma once

#include "bindings/plan.hpp"
#include "bindings/tilt_batches.hpp"
#include "bindings/wave_batches.hpp"

namespace pcaet::bindings {

template <class Memory>
void bind_multislice(py::module_& module) {
  using Plan = CheckedPlan<Memory>;
  using namespace py::literals;
  py::class_<Plan>(module, "Multislice", py::module_local())
      .def("forward", &Plan::forward, "slices"_a, "scale"_a, "spacing"_a, "incident"_a, "keep"_a,
           "absorption"_a = 0.0f, "attenuation"_a = py::none())
      .def("exit_wave", &Plan::exit_wave)
      .def("set_lens", &Plan::set_lens)
      .def("intensities", &Plan::intensities)
      .def("seed", &Plan::seed)
      .def("misfit", &Plan::misfit, "exposures"_a, "measured"_a, "loss"_a, "losses"_a,
           "moments"_a = py::none(), "by_blur"_a = py::none())
      .def("send", &send<Memory>)
      .def("send_back", &send_back<Memory>)
      .def("gradients", &gradients<Memory>)
      .def("backward", &Plan::backward, "slices"_a, "scale"_a, "spacing"_a, "out"_a,
           "absorption"_a = 0.0f, "attenuation"_a = py::none(), "by_attenuation"_a = py::none(),
           "by_incident"_a = py::none(), "accumulate"_a = false);
}

}  // namespace pcaet::bindings

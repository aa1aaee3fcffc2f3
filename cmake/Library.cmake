# The C++ library, its headers and its CMake package: the install component `library`.

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

add_library(pcaet_interface OBJECT
  csrc/library/call.cpp csrc/library/diffraction.cpp csrc/library/multislice.cpp
  csrc/library/proximal.cpp csrc/library/rotation.cpp)
target_include_directories(pcaet_interface PUBLIC csrc/include PRIVATE csrc)

# Always shared, and with the kernels' symbols kept inside. Otherwise a host could be linked to our
# AVX-512 copy of a standard template. It is never unloaded, as the pool's threads never end.
add_library(pcaet SHARED $<TARGET_OBJECTS:pcaet_interface>)
add_library(pcaet::pcaet ALIAS pcaet)
target_link_libraries(pcaet PRIVATE pcaet_cpu)
target_link_options(pcaet PRIVATE "$<$<PLATFORM_ID:Linux>:LINKER:--exclude-libs,ALL,-z,nodelete>")
target_compile_features(pcaet PUBLIC cxx_std_17)
target_include_directories(pcaet INTERFACE "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/csrc/include>")
set_target_properties(pcaet PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})

set(package_dir "${CMAKE_INSTALL_LIBDIR}/cmake/pcaet")
write_basic_package_version_file(pcaetConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(TARGETS pcaet EXPORT pcaet
  LIBRARY COMPONENT library INCLUDES DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}")
install(DIRECTORY csrc/include/pcaet TYPE INCLUDE COMPONENT library)
install(EXPORT pcaet NAMESPACE pcaet:: FILE pcaetConfig.cmake
  DESTINATION "${package_dir}" COMPONENT library)
install(FILES "${PROJECT_BINARY_DIR}/pcaetConfigVersion.cmake"
  DESTINATION "${package_dir}" COMPONENT library)
install(FILES LICENSE
  DESTINATION "${CMAKE_INSTALL_DATAROOTDIR}/doc/pcaet" COMPONENT library)

add_executable(test_library library.cpp)
target_link_libraries(test_library PRIVATE pcaet::pcaet)
add_test(NAME library COMMAND test_library)

# Linked to the library's objects, so that the test and the kernels share one pool.
add_executable(test_threads threads.cpp)
target_link_libraries(test_threads PRIVATE pcaet_interface pcaet_cpu)
add_test(NAME threads COMMAND test_threads)

set_tests_properties(library threads PROPERTIES TIMEOUT 600)

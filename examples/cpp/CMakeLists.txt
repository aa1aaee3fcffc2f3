cmake_minimum_required(VERSION 3.24)
project(exit_wave LANGUAGES CXX)

find_package(pcaet 0.1 REQUIRED)
add_executable(exit_wave exit_wave.cpp)
target_link_libraries(exit_wave PRIVATE pcaet::pcaet)

cmake_minimum_required(VERSION 3.24)
project(calls LANGUAGES CXX)

add_subdirectory(../../.. pcaet)
add_library(calls MODULE calls.cpp)
target_link_libraries(calls PRIVATE pcaet::pcaet)

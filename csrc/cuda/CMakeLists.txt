# The module `_C_cuda`. cmake/cuda.cmake builds this project and gives it its settings.
cmake_minimum_required(VERSION 3.18...3.30)
project(torch_polo_cuda LANGUAGES CXX)

set(CMAKE_CUDA_COMPILER "${POLO_NVCC}")
if(POLO_CUDA_ARCHITECTURES)
  set(CMAKE_CUDA_ARCHITECTURES "${POLO_CUDA_ARCHITECTURES}")
else()
  # Machine code for 8.0 serves every 8.x. Other GPUs compile the PTX of the oldest architecture
  # when they first load it, which loses little since the kernels use no newer instruction.
  execute_process(COMMAND "${POLO_NVCC}" --list-gpu-arch OUTPUT_VARIABLE supported)
  set(CMAKE_CUDA_ARCHITECTURES 75)
  if(supported MATCHES "compute_70")
    set(CMAKE_CUDA_ARCHITECTURES 70)
  endif()
  foreach(architecture 80 90)
    if(supported MATCHES "compute_${architecture}")
      list(APPEND CMAKE_CUDA_ARCHITECTURES ${architecture}-real)
    endif()
  endforeach()
endif()
enable_language(CUDA)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_STANDARD_REQUIRED ON)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
set(CMAKE_CUDA_RUNTIME_LIBRARY Static)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(host_flags -Wall -Wextra)
set(device_flags -Xcompiler=-Wall,-Wextra)
if(POLO_WERROR)
  list(APPEND host_flags -Werror)
  list(APPEND device_flags -Werror=all-warnings -Xcompiler=-Werror)
endif()

nanobind_add_module(_C_cuda NB_SUPPRESS_WARNINGS module.cpp launch.cu)
set_source_files_properties(module.cpp PROPERTIES
                            COMPILE_DEFINITIONS POLO_SOURCE_HASH="${POLO_SOURCE_HASH}")
target_include_directories(_C_cuda PRIVATE ..)
target_compile_options(_C_cuda PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:${host_flags}>"
                                       "$<$<COMPILE_LANGUAGE:CUDA>:${device_flags}>")
# The runtime's symbols must not be mixed up with those of the runtime that torch loads.
target_link_options(_C_cuda PRIVATE LINKER:--exclude-libs,ALL)

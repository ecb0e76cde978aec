# Adds the optional module `_C_cuda`. It is a project of its own (csrc/cuda), built by a script,
# because a failure to enable or compile CUDA inside this project would stop the CPU build too.

set(POLO_CUDA "$ENV{TORCH_POLO_CUDA}")
if(POLO_CUDA STREQUAL "0")
  message(STATUS "TORCH_POLO_CUDA=0: the CUDA kernels are left out")
  return()
elseif(NOT POLO_CUDA MATCHES "^1?$")
  message(FATAL_ERROR "TORCH_POLO_CUDA must be 0, 1 or unset, not '${POLO_CUDA}'")
endif()

if(NOT CMAKE_HOST_SYSTEM_NAME STREQUAL "Linux")
  if(POLO_CUDA)
    message(FATAL_ERROR "TORCH_POLO_CUDA=1, but the CUDA kernels build only on Linux")
  endif()
  message(STATUS "The CUDA kernels build only on Linux, and are left out")
  return()
endif()

if(CMAKE_CUDA_COMPILER)
  set(POLO_NVCC "${CMAKE_CUDA_COMPILER}")
elseif(NOT "$ENV{CUDACXX}" STREQUAL "")
  set(POLO_NVCC "$ENV{CUDACXX}")
else()
  find_program(POLO_NVCC nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH PATHS /usr/local/cuda PATH_SUFFIXES bin)
endif()
if(NOT POLO_NVCC)
  if(POLO_CUDA)
    message(FATAL_ERROR "TORCH_POLO_CUDA=1, but nvcc was not found; put it on the PATH or set CUDACXX")
  endif()
  message(STATUS "nvcc was not found: the CUDA kernels are left out")
  return()
endif()

set(POLO_CUDA_DIR "${CMAKE_CURRENT_BINARY_DIR}/cuda")
set(POLO_CUDA_ARCHITECTURES "$ENV{CUDAARCHS}")
if(CMAKE_CUDA_ARCHITECTURES)
  set(POLO_CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}")
endif()
file(WRITE "${POLO_CUDA_DIR}/settings.cmake" "")
foreach(name CMAKE_CXX_COMPILER CMAKE_MAKE_PROGRAM Python_EXECUTABLE nanobind_DIR POLO_NVCC
             POLO_CUDA_ARCHITECTURES POLO_WERROR POLO_SOURCE_HASH)
  file(APPEND "${POLO_CUDA_DIR}/settings.cmake"
       "set(${name} [==[${${name}}]==] CACHE STRING \"\" FORCE)\n")
endforeach()

add_custom_target(_C_cuda ALL
  COMMAND "${CMAKE_COMMAND}" "-DSOURCE=${CMAKE_CURRENT_LIST_DIR}/../csrc/cuda"
          "-DFOLDER=${POLO_CUDA_DIR}" "-DGENERATOR=${CMAKE_GENERATOR}" "-DREQUIRED=${POLO_CUDA}"
          -P "${CMAKE_CURRENT_LIST_DIR}/build_cuda.cmake"
  COMMENT "Building the CUDA kernels with ${POLO_NVCC}"
  VERBATIM)
# The folder holds the module, or else a note of why not.
install(DIRECTORY "${POLO_CUDA_DIR}/result/" DESTINATION torch_polo USE_SOURCE_PERMISSIONS)

cmake_minimum_required(VERSION 3.18...3.30)
project(torch_polo LANGUAGES CXX)

option(POLO_WERROR "Treat compiler warnings as errors" "$ENV{TORCH_POLO_WERROR}")
option(POLO_SANITIZE "Build with AddressSanitizer and UBSan" "$ENV{TORCH_POLO_SANITIZE}")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

set(POLO_FLAGS -Wall -Wextra -fno-math-errno -fno-trapping-math)
if(POLO_WERROR)
  list(APPEND POLO_FLAGS -Werror)
endif()
if(POLO_SANITIZE)
  set(POLO_SANITIZERS -fsanitize=address,undefined -fno-sanitize-recover=all)
  list(APPEND POLO_FLAGS ${POLO_SANITIZERS} -g1 -O1 -fno-omit-frame-pointer)
endif()

# The modules carry a hash of csrc/, which ops/backends.py computes again in a checkout. Any change
# to those files makes CMake run again.
file(GLOB_RECURSE POLO_HASHED CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}"
     csrc/*.h csrc/*.cpp csrc/*.cu)
list(FILTER POLO_HASHED EXCLUDE REGEX "/\\.")  # editors' hidden files
list(SORT POLO_HASHED)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${POLO_HASHED})
set(POLO_FILE_HASHES "")
foreach(name IN LISTS POLO_HASHED)
  file(SHA256 "${CMAKE_CURRENT_SOURCE_DIR}/${name}" digest)
  string(APPEND POLO_FILE_HASHES "${name} ${digest}\n")
endforeach()
string(SHA256 POLO_SOURCE_HASH "${POLO_FILE_HASHES}")
set_source_files_properties(csrc/module.cpp PROPERTIES
                            COMPILE_DEFINITIONS POLO_SOURCE_HASH="${POLO_SOURCE_HASH}")

file(GLOB POLO_SOURCES CONFIGURE_DEPENDS csrc/*.cpp csrc/cpu/*.cpp)
nanobind_add_module(_C NOMINSIZE NB_SUPPRESS_WARNINGS ${POLO_SOURCES})
target_include_directories(_C PRIVATE csrc)
target_compile_options(_C PRIVATE ${POLO_FLAGS})
target_link_options(_C PRIVATE ${POLO_SANITIZERS})
if(OpenMP_CXX_FOUND)
  target_link_libraries(_C PRIVATE OpenMP::OpenMP_CXX ${CMAKE_DL_LIBS})
else()
  message(WARNING "OpenMP was not found: the kernels will use one thread")
  target_compile_options(_C PRIVATE -Wno-unknown-pragmas)
endif()

# The vector primitives are compiled once for each instruction set, and chosen at run time.
function(polo_add_simd name bytes)
  add_library(simd_${name} OBJECT csrc/cpu/simd/primitives.cpp)
  target_include_directories(simd_${name} PRIVATE csrc)
  target_compile_definitions(simd_${name} PRIVATE POLO_ISA=${name} POLO_VECTOR_BYTES=${bytes})
  target_compile_options(simd_${name} PRIVATE ${POLO_FLAGS} -fvisibility=hidden -ffp-contract=fast ${ARGN})
  target_link_libraries(_C PRIVATE simd_${name})
endfunction()

polo_add_simd(portable 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  polo_add_simd(avx2 32 -mavx2 -mfma)
  polo_add_simd(avx512 64 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_C PRIVATE POLO_X86)
endif()

install(TARGETS _C LIBRARY DESTINATION torch_polo)

include(cmake/cuda.cmake)

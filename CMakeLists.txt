cmake_minimum_required(VERSION 3.18...3.30)
project(torch_polo LANGUAGES CXX)

option(POLO_WERROR "Treat compiler warnings as errors" "$ENV{TORCH_POLO_WERROR}")
option(POLO_SANITIZE "Build with AddressSanitizer and UBSan" "$ENV{TORCH_POLO_SANITIZE}")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# A failure here or later makes pip install the package without its kernels; see pyproject.toml.
# Microsoft's compiler lacks GNU vector types, and GCC on Windows misaligns AVX vectors on the stack.
if(WIN32 AND NOT CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  message(FATAL_ERROR "On Windows the kernels need Clang, not ${CMAKE_CXX_COMPILER_ID}. Add "
                      "'C++ Clang tools for Windows' in the Visual Studio Installer.")
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Options in GCC's spelling, which clang-cl takes only behind a prefix.
function(polo_compile_options target)
  set(options ${POLO_FLAGS} ${ARGN})
  if(MSVC)
    list(TRANSFORM options PREPEND "/clang:")
    target_compile_definitions(${target} PRIVATE _CRT_SECURE_NO_WARNINGS)
  endif()
  target_compile_options(${target} PRIVATE ${options})
endfunction()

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
# Outside the vector primitives, a * b + c is rounded twice on ARM as it is on x86-64.
polo_compile_options(_C -ffp-contract=off)
target_link_options(_C PRIVATE ${POLO_SANITIZERS})
# No OpenMP library is linked: csrc/cpu/threads.cpp borrows torch's.
target_link_libraries(_C PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

# The vector primitives are compiled once for each instruction set, and chosen at run time.
function(polo_add_simd name bytes)
  add_library(simd_${name} OBJECT csrc/cpu/simd/primitives.cpp)
  target_include_directories(simd_${name} PRIVATE csrc)
  target_compile_definitions(simd_${name} PRIVATE POLO_ISA=${name} POLO_VECTOR_BYTES=${bytes})
  set_target_properties(simd_${name} PROPERTIES CXX_VISIBILITY_PRESET hidden)
  polo_compile_options(simd_${name} -ffp-contract=fast ${ARGN})
  target_link_libraries(_C PRIVATE simd_${name})
endfunction()

polo_add_simd(portable 16)
# The compiler is asked, since on a Mac it may build for another processor than the machine's.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" POLO_TARGETS_X86)
if(POLO_TARGETS_X86)
  polo_add_simd(avx2 32 -mavx2 -mfma)
  polo_add_simd(avx512 64 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_C PRIVATE POLO_X86)
endif()

install(TARGETS _C LIBRARY DESTINATION torch_polo)

include(cmake/cuda.cmake)

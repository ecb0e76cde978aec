# Run with `cmake -P`: builds the project in SOURCE, and leaves its module in FOLDER/result.
# A failure is fatal only if REQUIRED is set.

file(REMOVE_RECURSE "${FOLDER}/result")
file(MAKE_DIRECTORY "${FOLDER}/result")

execute_process(
  COMMAND "${CMAKE_COMMAND}" -S "${SOURCE}" -B "${FOLDER}/build" -G "${GENERATOR}"
          -C "${FOLDER}/settings.cmake" -DCMAKE_BUILD_TYPE=Release
  RESULT_VARIABLE failed OUTPUT_VARIABLE log ERROR_VARIABLE log)
if(failed)
  # A half-made cache would remember the failure.
  file(REMOVE_RECURSE "${FOLDER}/build")
else()
  # One job, since the CPU kernels are being compiled beside these.
  execute_process(COMMAND "${CMAKE_COMMAND}" --build "${FOLDER}/build" --parallel 1
                  RESULT_VARIABLE failed OUTPUT_VARIABLE log ERROR_VARIABLE log)
endif()

if(NOT failed)
  file(GLOB module "${FOLDER}/build/_C_cuda.*")
  file(COPY ${module} DESTINATION "${FOLDER}/result")
  return()
endif()

message("${log}")
if(REQUIRED)
  message(FATAL_ERROR "TORCH_POLO_CUDA=1, but the CUDA kernels did not build; see the errors above")
endif()
message(WARNING "The CUDA kernels did not build, so torch_polo is installed without them. "
                "TORCH_POLO_CUDA=1 makes this an error, and TORCH_POLO_CUDA=0 skips the attempt.")
# pip hides the output of a build that succeeds, so the warning on first use of a GPU names this.
file(WRITE "${FOLDER}/result/cuda_build.log" "${log}")

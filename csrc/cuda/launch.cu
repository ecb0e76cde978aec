#include <cuda_runtime.h>

#include <algorithm>

#include "cuda/kernels.h"
#include "cuda/launch.h"

namespace polo::cuda {
namespace {

constexpr int kBlockWarps = 4;
constexpr i64 kMaxBlocks = 65535;

template <typename Grid>
__global__ void __launch_bounds__(kBlockWarps* kWarp) run_grid(const Grid grid) {
  const i64 warp = static_cast<i64>(blockIdx.x) * kBlockWarps + threadIdx.x / kWarp;
  grid(warp, static_cast<i64>(gridDim.x) * kBlockWarps);
}

void check(cudaError_t status, const std::string& name) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // or the next launch would report this error as its own
  throw std::runtime_error("CUDA could not launch " + name + ": " + cudaGetErrorString(status));
}

struct OnStream {
  const std::string& name;
  int device;
  cudaStream_t stream;

  template <typename Grid>
  void operator()(const Grid& grid) const {
    static_assert(std::is_trivially_copyable_v<Grid> && sizeof(Grid) <= 4096);
    const i64 blocks = std::min((grid.warps() + kBlockWarps - 1) / kBlockWarps, kMaxBlocks);
    // This copy of the runtime is not torch's. The two meet in the device's primary context.
    check(cudaSetDevice(device), name);
    run_grid<<<static_cast<unsigned>(blocks), kBlockWarps * kWarp, 0, stream>>>(grid);
    check(cudaGetLastError(), name);
  }
};

}  // namespace

void launch(const std::string& name, i64 items, const Arguments& arguments, int device,
            std::uintptr_t stream) {
  const OnStream run{name, device, reinterpret_cast<cudaStream_t>(stream)};
  Dispatcher<OnStream>(items, arguments, run)(name);
}

}  // namespace polo::cuda

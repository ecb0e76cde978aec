// Runs the CUDA kernels' own source on the host. The 32 lanes of a warp are coroutines, which take
// turns from one warp operation to the next.
//
// Compile without optimisation: a lane's chain of calls then says exactly where it is, so lanes
// that reach different warp operations, which is undefined on a GPU, are an error here.
#undef _FORTIFY_SOURCE  // it forbids a longjmp to another stack

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <functional>

#include "cuda/kernels.h"

namespace polo::cuda {
namespace {

// Few enough that most launches need the grid-stride loop.
constexpr i64 kMaxWarps = 5;
constexpr u64 kFinished = 0;

struct Lane {
  jmp_buf resume;
  void* first_frame;
  u64 position;
  alignas(16) char stack[1 << 16];
};

Lane lanes[kWarp];
jmp_buf scheduler;
int current;
u64 sent[kWarp], received[kWarp];
std::function<void()> body;

void yield(u64 position) {
  lanes[current].position = position;
  if (!_setjmp(lanes[current].resume)) _longjmp(scheduler, 1);
}

void run_lane() {
  lanes[current].first_frame = __builtin_frame_address(0);
  for (;;) {
    yield(kFinished);
    body();
  }
}

// ucontext makes a system call for each switch, so it only gives the lanes their stacks.
void create_lanes() {
  for (current = 0; current < kWarp; ++current) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = lanes[current].stack;
    context.uc_stack.ss_size = sizeof(Lane::stack);
    context.uc_link = nullptr;
    makecontext(&context, run_lane, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
  }
}

void run_warp() {
  do {
    for (current = 0; current < kWarp; ++current) {
      if (!_setjmp(scheduler)) _longjmp(lanes[current].resume, 1);
    }
    for (const Lane& other : lanes) {
      if (other.position == lanes[0].position) continue;
      create_lanes();
      throw std::runtime_error("the lanes of a warp diverged at a shuffle or a ballot");
    }
    std::memcpy(received, sent, sizeof(sent));
  } while (lanes[0].position != kFinished);
}

// Warps run last to first, since a GPU promises no order.
struct OnHost {
  template <typename Grid>
  void operator()(const Grid& grid) const {
    const i64 warps = std::min(grid.warps(), kMaxWarps);
    for (i64 warp = warps - 1; warp >= 0; --warp) {
      body = [&] { grid(warp, warps); };
      run_warp();
    }
  }
};

// Wrong on purpose, to test the emulator.
void diverge(i64) {
  if (lane() < 7) {
    warp_sum(1.0f);
  } else {
    warp_sum(2.0f);
  }
}

}  // namespace

int lane() { return current; }

const u64* exchange(u64 value) {
  // On x86-64 and AArch64, a frame starts with the caller's frame and the return address.
  u64 position = 0;
  auto frame = static_cast<void**>(__builtin_frame_address(0));
  for (; frame != lanes[current].first_frame; frame = static_cast<void**>(frame[0])) {
    position = position * 0x9E3779B97F4A7C15ull + reinterpret_cast<u64>(frame[1]);
  }
  sent[current] = value;
  yield(position);
  return received;
}

// Returns an error message, or null.
extern "C" const char* launch(const char* kernel, i64 items, int count, const char** names,
                              const char** types, const i64* values) {
  static std::string message;
  if (!lanes[0].first_frame) create_lanes();
  try {
    Arguments arguments;
    for (int i = 0; i < count; ++i) arguments[names[i]] = {types[i], values[i]};
    if (kernel == std::string("diverge")) {
      OnHost{}(ByWarp<void (*)(i64)>{diverge, items});
    } else {
      Dispatcher<OnHost>(items, arguments, {})(kernel);
    }
    return nullptr;
  } catch (const std::exception& error) {
    message = error.what();
    return message.c_str();
  }
}

}  // namespace polo::cuda

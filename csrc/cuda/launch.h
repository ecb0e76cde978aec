// The one call that the Python module makes into CUDA code.
#pragma once

#include "cuda/arguments.h"

namespace polo::cuda {

// Queues a kernel on a stream of a device, or throws. It neither allocates on the device nor waits.
void launch(const std::string& name, i64 items, const Arguments& arguments, int device,
            std::uintptr_t stream);

}  // namespace polo::cuda

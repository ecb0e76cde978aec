"""Calls the library that emulator.cpp compiles to."""

import ctypes


def load(path):
    """A function that starts a kernel on emulated warps, as `_C_cuda.launch` does on a GPU."""
    # PyDLL keeps the interpreter's lock, which guards the emulator's one warp.
    launch = ctypes.PyDLL(str(path)).launch
    launch.restype = ctypes.c_char_p

    def start(kernel, items, arguments):
        count = len(arguments)
        error = launch(
            kernel.encode(),
            ctypes.c_int64(items),
            count,
            (ctypes.c_char_p * count)(*(name.encode() for name in arguments)),
            (ctypes.c_char_p * count)(*(kind.encode() for kind, _ in arguments.values())),
            (ctypes.c_int64 * count)(*(value for _, value in arguments.values())),
        )
        if error:
            raise RuntimeError(error.decode())

    return start

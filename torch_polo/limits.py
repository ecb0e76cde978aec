"""Upper bounds on input sizes. Each lies far above real use and turns a runaway into an error."""

MAX_HOPS = 8
MAX_BEAM = 100_000
MAX_LINE_BYTES = 16 * 2**20
MAX_FILE_BYTES = 64 * 2**30  # after decompression
MAX_NODES = 2**31 - 2  # neighbours are stored as int32
MAX_RELATIONS = 2**20

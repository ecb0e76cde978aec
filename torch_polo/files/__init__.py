"""Reading and writing files: compression, encodings and atomic replacement."""

from torch_polo.files.atomic import atomic_write
from torch_polo.files.compression import read_bytes
from torch_polo.files.spreadsheet import write_csv
from torch_polo.files.text import read_text, read_utf8, to_utf8

__all__ = ["atomic_write", "read_bytes", "read_text", "read_utf8", "to_utf8", "write_csv"]

"""Reading and writing files: compression, encodings and atomic replacement."""

from torch_polo.files.atomic import atomic_write
from torch_polo.files.compression import Member, is_archive, read_bytes, read_file, read_members
from torch_polo.files.spreadsheet import write_csv
from torch_polo.files.text import read_text, read_utf8, to_utf8

__all__ = [
    "Member",
    "atomic_write",
    "is_archive",
    "read_bytes",
    "read_file",
    "read_members",
    "read_text",
    "read_utf8",
    "to_utf8",
    "write_csv",
]

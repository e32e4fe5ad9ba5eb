"""The filter as C99 source. The .c files here are its parts, which `writing` joins."""

from certify.export.writing import export_c

__all__ = ["export_c"]

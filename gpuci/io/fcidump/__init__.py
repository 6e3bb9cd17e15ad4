"""FCIDUMP files: header and lines, then dialect, then tables."""

"""How kernels come to run: from a cache on disk, compiled afresh, or for a while uncompiled."""

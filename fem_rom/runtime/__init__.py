"""The machine: ranks, memory, safe writes, progress and the installed libraries."""

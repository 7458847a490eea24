"""Ghosts, speed, memory and latency of the installed command, with Gadgetron beside it if that is on PATH."""

"""One module for each command of `epitracr.cli`."""

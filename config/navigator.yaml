# The conventional correction, from the navigators of every shot, for comparison.
version: 1
correction:
  method: navigator

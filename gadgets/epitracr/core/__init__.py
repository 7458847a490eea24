"""The mathematics: arrays in, arrays out. `arrays` defines the axes and units."""

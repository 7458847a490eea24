"""What all parts hand to each other: scan description, k-space frame and image. `arrays` defines axes and units."""

# Root sum of squares of the corrected coil images, as Gadgetron's epi.xml combines them.
version: 1
output:
  combine: rss

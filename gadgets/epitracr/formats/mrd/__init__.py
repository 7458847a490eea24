"""The MRD format: XML header, stream codec and HDF5 files."""

"""DICOM MR series."""

"""A run as 4D series, which the NIfTI and DICOM writers share: order, geometry and timing."""

"""DICOM, through pydicom: files, their planes, the series that those form, and its volume."""

"""Where slices go: one file, a Zarr store or a TIFF folder."""

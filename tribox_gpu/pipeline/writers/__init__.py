"""Writers of reconstructed slices: one file, a Zarr store or a TIFF folder."""

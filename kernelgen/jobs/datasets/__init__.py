"""xarray Datasets in and out, lazily where they are backed by dask."""

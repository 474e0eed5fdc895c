"""Jobs apply a kernel to each frame of the data. The commands and the xarray functions share them."""

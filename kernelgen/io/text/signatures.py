"""Recognises formats that are not read, so that the error can name them and say how to convert them."""

import codecs
import re

from kernelgen.errors import DataError

_TO_TEXT = "export it as a text table"
_BY_GDAL = "convert it to NetCDF with gdal_translate"
_BY_PARAVIEW = "open it in ParaView, and save it as VTK"
# (how the file starts, the format's name, the remedy)
_UNREAD = (
    (rb"GRIB", "GRIB", "convert it to NetCDF, as with grib_to_netcdf or cdo"),
    (rb"#!TDV|#!SZPLT", "binary Tecplot", "write it as ASCII from Tecplot"),
    (rb".{128}DICM", "DICOM", "convert the series to NIfTI, as with dcm2niix"),
    (rb"PK\x03\x04", "a zip archive or a spreadsheet", "unpack it, or save the sheet as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an Office document", "save the sheet as CSV"),
    (rb"PAR1|ARROW1", "Parquet or Arrow", _TO_TEXT),
    (rb"SIMPLE  =", "FITS", "save its arrays with numpy.savez"),
    (rb"II\*\x00|MM\x00\*|\x89PNG|\xff\xd8\xff|%PDF", "a picture or a document", "give the measured vectors"),
    (rb"\x0e\x03\x13\x01", "HDF4", "convert it with h4toh5"),
    (rb"NRRD000|ObjectType = Image", "NRRD or MetaImage", "convert it to NIfTI or VTK"),
    (rb"\x80[\x02-\x05][\x95c}\]]", "a pickle, and loading one would run code", "save its arrays with numpy.savez"),
    (rb".{0,1000}FoamFile\s*\{", "an OpenFOAM field", "convert the case with foamToVTK"),
    (
        rb"[^\n]{40,}\d +\d+ +\d+ *\r?\n(?:(?:[ -]\d\.\d{9}[Ee][-+]\d\d){5} *\r?\n){4}",
        "G-EQDSK, a tokamak's equilibrium, which holds the flux psi and no field",
        "compute Br, Bphi and Bz on (r, z) from it, as with FreeQDSK, and save those as a table",
    ),
    (
        rb"(?:.*\n)?(?:MGNCREATE?|MGNDATA|ELCFIELD|USRBIN)\b|.{0,400}(?:Cartesian|R - Z|R - Phi - Z) binning n\.",
        "FLUKA's cards or its binning",
        "write the map as a table with one row for each node: x, y, z, Bx, By, Bz",
    ),
    (rb"version https://git-lfs", "a Git LFS pointer in place of the data", "fetch the file with git lfs pull"),
    # These are text, but give the grid in their header, so their rows hold values and no positions.
    (
        rb"(?i:\s*#\s*OOMMF\b(?=.*(?:meshtype:\s*rectangular|Begin:\s*Data Binary)|:? rectangular))",
        "OVF, of OOMMF or mumax",
        "convert it to VTK, as with mumax3-convert or discretisedfield",
    ),
    (rb"(?i:\s*ncols\s+\d+\s+nrows\s)", "an ESRI ASCII raster", _BY_GDAL),
    (rb"DSAA\s|DSBB|DSRB", "a Surfer grid", _BY_GDAL),
    (rb"\s*north:\s*\S+\s+south:", "a GRASS ASCII raster", _BY_GDAL),
    (rb"(?:[^\n]*\n){0,30}?#GRID\s", "a Geosoft GXF grid", _BY_GDAL),
    (rb"(?:#[^\n]*\n|\s)*+object \S+ class gridpositions", "OpenDX", _BY_PARAVIEW),
    (rb"# (?:AmiraMesh|Avizo)", "AmiraMesh", _BY_PARAVIEW),
    (
        rb"(?:[^\n]*\n){2} *-?\d+(?: +-?\d+\.\d+){3}(?: +\d+)? *\r?\n"
        rb"(?: *-?\d+(?: +-?\d+\.\d+){3} *\r?\n){3} *\d+(?: +-?\d+\.\d+){4}",
        "a Gaussian cube",
        _BY_PARAVIEW,
    ),
    (rb".*BEGIN_BLOCK_DATAGRID", "XSF", "write a table with each node's position beside its values"),
    (rb"\$MeshFormat", "a Gmsh mesh", "export it from Gmsh as VTK"),
    (rb"(?i:(?:#[^\n]*\n|\s)*+FORMAT\s+type:\s*ensight)", "an EnSight case", _BY_PARAVIEW),
    (rb".{257}ustar", "a tar archive", "unpack it"),
)
_READ_UNPACKED = rb"CDF[\x01\x02\x05]|\x89HDF|\x93NUM|MATLAB|# vtk|<VTKFile|<\?xml"


def require_text(start: bytes, suffix: str, packed: bool) -> None:
    start = start.removeprefix(codecs.BOM_UTF8)
    for pattern, name, remedy in _UNREAD:
        if re.match(pattern, start, re.DOTALL):
            raise DataError(f"this format is not read: it is {name}", remedy)
    # DaVis's binary files have no signature.
    if suffix in (".vc7", ".im7", ".imx", ".ims") or (suffix == ".vec" and b"\0" * 16 in start):
        raise DataError(
            "this format is not read: it is a DaVis binary file", "export the vectors from DaVis as text or for Tecplot"
        )
    if packed and re.match(_READ_UNPACKED, start):
        raise DataError("only text and NIfTI are read compressed", "unpack it first")
    # UTF-16 has zero bytes too, but few other control characters.
    wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    if not wide and len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", start)) > 0.01 * len(start) + 2:
        raise DataError("this is a binary format that is not read", f"{_TO_TEXT}, NetCDF, VTK or a MATLAB file")

"""NIfTI volumes, through nibabel. The affine places the voxels."""

from pathlib import Path

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Note
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.model import ReadOptions, Variable

_UNITS = {"meter": "m", "micron": "um", "sec": "s", "msec": "ms"}


def read(path: Path, options: ReadOptions) -> Arrays:
    nibabel = extras.require("nibabel", "nifti", "reading NIfTI")
    try:
        image = nibabel.load(path)
        data = np.asanyarray(image.dataobj)
    except Exception as error:  # nibabel, gzip and zlib each have errors of their own
        raise DataError(f"not a readable NIfTI file ({error})", "is it complete?") from error
    if data.ndim == 4 and data.shape[3] in (2, 3):  # not what the standard asks, but common
        data = data[:, :, :, None]
    data = data.reshape(data.shape + (1,) * (5 - data.ndim))
    if data.ndim > 5 or data.shape[4] > 3:
        raise DataError(f"the volume has shape {data.shape}", "store two or three components along its fifth axis")
    length, time = (_UNITS.get(unit) or unit.removeprefix("unknown") for unit in image.header.get_xyzt_units())
    matrix, origin = image.affine[:3, :3], image.affine[:3, 3]
    along = abs(matrix) > 1e-6 * abs(matrix).max(axis=0)
    arrays = []
    for axis, letter in enumerate("xyz"):
        own = np.flatnonzero(along[axis]) if along.sum() == 3 else np.arange(3)
        places = origin[axis] + np.tensordot(matrix[axis, own], np.indices([data.shape[n] for n in own]), 1)
        arrays.append(Stored(Variable(letter, length), places, tuple("ijk"[n] for n in own)))
    step = image.header.get_zooms()[3] if len(image.shape) > 3 else 1
    arrays.append(Stored(Variable("time", time), (step or 1) * np.arange(data.shape[3]), ("time",)))
    labels = [path.name.partition(".nii")[0]] if data.shape[4] == 1 else list("uvw"[: data.shape[4]])
    arrays += [Stored(Variable(label), data[..., n], ("i", "j", "k", "time")) for n, label in enumerate(labels)]
    turned = not np.array_equal(np.sign(matrix) * along, np.eye(3))
    note = "the components are taken along the affine's x, y and z" + ", which are not the array's axes" * turned
    return Arrays(arrays, options, [Note(note, doubtful=turned)])

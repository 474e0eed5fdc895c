"""NIfTI volumes, through nibabel. The affine places the voxels, and the intent says how the components point."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory

_UNITS = {"meter": "m", "micron": "um", "sec": "s", "msec": "ms"}
_NO_INTENT, _ESTIMATE, _DISPLACEMENT, _VECTOR, _TIME_SERIES, _FSL_DISPLACEMENT = 0, 1001, 1006, 1007, 2001, 2006
_READ_INTENTS = _NO_INTENT, _ESTIMATE, _DISPLACEMENT, _VECTOR, _TIME_SERIES, _FSL_DISPLACEMENT
# Values whose gradient is this near to the identity are positions: as a displacement they would double all lengths.
_NEAR_IDENTITY = 0.4
# The qform or sform code of the scanner's own frame.
_SCANNER = 1


def read(path: Path, options: ReadOptions) -> Arrays:
    nibabel = extras.require("nibabel", "nifti", "reading NIfTI")
    try:
        image = nibabel.load(path)
        require_memory(24 * math.prod(image.shape), f"a volume of shape {image.shape}", "crop it")
        data = np.asanyarray(image.dataobj)
        length, time = (_UNITS.get(unit) or unit.removeprefix("unknown") for unit in image.header.get_xyzt_units())
    except KernelgenError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have errors of their own
        raise DataError(f"not a readable NIfTI file ({error!r})", "is it complete?") from error
    intent, notes = _intent(image.header), list[Note]()
    step = float(image.header.get_zooms()[3] or 1) if data.ndim > 3 else 1
    if data.ndim == 4 and data.shape[3] in (2, 3):  # not what the standard asks, but common
        declared = intent in (_DISPLACEMENT, _VECTOR, _FSL_DISPLACEMENT)
        if declared or not (intent == _TIME_SERIES or (time and step != 1)):
            data = data[:, :, :, None]
            if not declared:
                text = "the fourth axis, which NIfTI keeps for time, is taken as components"
                notes.append(Note(text, doubtful=True))
    data = data.reshape(data.shape + (1,) * (5 - data.ndim))
    if data.ndim > 5 or data.shape[4] > 3:
        raise DataError(f"the volume has shape {data.shape}", "store two or three components along its fifth axis")
    matrix, origin = image.affine[:3, :3], image.affine[:3, 3]
    along = abs(matrix) > 1e-6 * abs(matrix).max(axis=0)
    arrays = []
    for axis, letter in enumerate("xyz"):
        file_axes = np.flatnonzero(along[axis]) if along.sum() == 3 else np.arange(3)
        places = origin[axis] + np.tensordot(matrix[axis, file_axes], np.indices([data.shape[n] for n in file_axes]), 1)
        arrays.append(Stored(Variable(letter, length), places, tuple("ijk"[n] for n in file_axes)))
    times = float(image.header["toffset"]) + step * np.arange(data.shape[3])
    arrays.append(Stored(Variable("time", time), times, ("time",)))
    if (count := data.shape[4]) > 1:
        rotation, note = _to_the_affines_frame(intent, image.header, matrix * along)
        if count == 2 and abs(rotation[2, :2]).max() > 1e-6:
            raise DataError("the two components do not lie in the affine's plane of x and y", "store all three")
        if intent == _FSL_DISPLACEMENT:
            data = _relative(data, image.header, notes)
        data = data if np.array_equal(rotation, np.eye(3)) else data @ rotation[:count, :count].T
        notes.append(note)
        if any(_holds_positions(data * signs[:count], matrix[:count]) for signs in (np.ones(3), np.array([-1, -1, 1]))):
            cause = "the values grow as the voxels' own positions do, like those of an absolute warp"
            remedy = "subtract each voxel's position to get a displacement"
            if intent in (_DISPLACEMENT, _VECTOR):
                raise DataError(cause, remedy, "if they are another vector, give it no intent")
            notes.append(Note(f"{cause}; if it is one, {remedy}", doubtful=True))
    labels = [path.name.partition(".nii")[0]] if count == 1 else list("uvw"[:count])
    unit = length if intent in (_DISPLACEMENT, _FSL_DISPLACEMENT) else ""
    arrays += [Stored(Variable(label, unit), data[..., n], ("i", "j", "k", "time")) for n, label in enumerate(labels)]
    return Arrays(arrays, options, notes)


def _voxel_steps(data: Array) -> tuple[Array, list[int]]:
    """(the median change of each component per voxel along each axis of more than one voxel, those axes)."""
    first = data[:, :, :, 0].astype(float)
    first[~first.any(axis=-1)] = np.nan  # outside a mask
    axes = [axis for axis in range(3) if first.shape[axis] > 1]
    changes = (np.diff(first, axis=axis).reshape(-1, first.shape[-1]) for axis in axes)
    known = [change[np.isfinite(change).all(axis=1)] for change in changes]
    steps = [np.median(change, axis=0) if len(change) else np.zeros(first.shape[-1]) for change in known]
    return np.reshape(steps, (len(axes), first.shape[-1])).T, axes


def _holds_positions(data: Array, matrix: Array) -> bool:
    """Whether the values change from voxel to voxel as the positions do, whose steps are the columns of `matrix`."""
    steps, axes = _voxel_steps(data)
    return bool(np.linalg.norm(steps - matrix[:, axes]) < _NEAR_IDENTITY * np.linalg.norm(matrix[:, axes]))


def _relative(data: Array, header: Any, notes: list[Note]) -> Array:
    """An FSL warp as a displacement. An absolute warp, which holds each voxel's new position, has the same intent."""
    count = data.shape[4]
    sizes = np.array(header.get_zooms()[:3], float)
    # FSL counts millimetres along the voxels' axes, with the first reversed if that makes them left-handed.
    reversed_first = np.linalg.det(header.get_best_affine()[:3, :3]) > 0
    steps, axes = _voxel_steps(data)
    identity = np.diag(sizes * [-1 if reversed_first else 1, 1, 1])[:count, axes]
    if np.linalg.norm(steps - identity) >= np.linalg.norm(steps):
        return data
    text = "by its values the warp is absolute, so each voxel's own position is subtracted"
    notes.append(Note(text, doubtful=True))
    indices = np.moveaxis(np.indices(data.shape[:3]), 0, -1)
    places = (indices[::-1] if reversed_first else indices) * sizes
    relative = data - places[:, :, :, None, :count]
    masked = ~data.any(axis=-1, keepdims=True) & (places[:, :, :, None] != 0).any(axis=-1, keepdims=True)
    return np.where(masked, np.nan, relative)


def _intent(header: Any) -> int:
    """The header's intent code. Those of matrices, spline coefficients, colours or statistics are refused."""
    code = int(header["intent_code"])
    if code not in _READ_INTENTS:
        remedy = "convert it with fnirtfileutils" if 2007 <= code <= 2018 else "store a vector's components"
        raise DataError(f"the intent {code} ({header.get_intent()[0]}) is no sampled vector field", remedy)
    # NiftyReg marks its kinds of transform by a parameter. The kinds 1 and 4 are displacement fields.
    if header["intent_name"].item() == b"NREG_TRANS":
        if header["intent_p1"] not in (1, 4):
            raise DataError(
                "NiftyReg's NREG_TRANS holds positions or spline coefficients here",
                "convert it with reg_transform -disp",
            )
        return _DISPLACEMENT
    return code


def _to_the_affines_frame(intent: int, header: Any, matrix: Array) -> tuple[Array, Note]:
    """The matrix that converts the stored components to those along the affine's x, y and z (RAS), and a note."""
    if intent == _DISPLACEMENT:
        return np.eye(3), Note("a displacement along the affine's x, y and z")
    if intent == _FSL_DISPLACEMENT:
        # FSL's frame is the voxels' own, with the first axis reversed if that makes it left-handed.
        axes = matrix / np.linalg.norm(matrix, axis=0) * [-np.sign(np.linalg.det(matrix)), 1, 1]
        return axes, Note("FSL's displacement is turned from its voxel axes to the affine's")
    # ITK writes this intent with the scanner's frame, which its older releases state only in the sform.
    if intent == _VECTOR and _SCANNER in (header["qform_code"], header["sform_code"]):
        text = "the components are taken as LPS, as ITK and ANTs write them, and turned to the affine's RAS"
        return np.diag([-1.0, -1, 1]), Note(f"{text}; if they are RAS already, give them the intent 1006", None, True)
    text = "the components are taken along the affine's x, y and z"
    if intent != _VECTOR and np.array_equal(np.sign(matrix), np.eye(3)):
        return np.eye(3), Note(text)
    text += ", though they may be LPS or along the array's axes; the intents 1006, and 2006 for FSL's, say which"
    return np.eye(3), Note(text, doubtful=True)

"""The arrays P and R, from a MATLAB file."""

import math
import pickle
import subprocess
import sys
from typing import Any

import numpy as np
from scipy import sparse

from ttsa_rl._errors import InputError
from ttsa_rl._inputs import Array
from ttsa_rl.mdp.files.arrays import chosen, of_arrays, require_few_enough
from ttsa_rl.mdp.files.contents import Contents

_LOADER = """
import sys
sys.path[:0] = sys.argv[1:]
import io, pickle, scipy.io
pickle.dump(scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read())), sys.stdout.buffer)
"""


def read(data: bytes) -> Contents:
    """MATLAB's toolbox has P(state, next state, action), or a cell for each action."""
    try:
        stored = {name: value for name, value in _loaded(data).items() if not name.startswith("__")}
        if len(stored) == 1 and (fields := (only := next(iter(stored.values()))).dtype.names):
            stored = {name: only[name].item() for name in fields}
        named = {key: _from_matlab(value) for key, value in chosen(stored).items()}
    except InputError:
        raise
    # A damaged file may fail in any way.
    except Exception as error:
        raise InputError(
            f"it cannot be read as a MATLAB file ({error}). Write it with "
            "save(file, 'P', 'R', '-v7')."
        ) from None
    return of_arrays(named, from_matlab=True)


def _from_matlab(value: Any) -> Array:
    """Cells come action last, as MATLAB's own arrays do."""
    if sparse.issparse(value):
        require_few_enough(math.prod(value.shape))
        # Damaged indices would otherwise be written out of bounds.
        (value := sparse.csc_array(value)).check_format(full_check=True)
        return value.toarray()
    if value.dtype != object:
        return value
    require_few_enough(sum(math.prod(cell.shape) for cell in value.flat))
    cells = np.stack([_from_matlab(cell) for cell in value.flat], axis=-1)
    return cells[:, 0] if cells.shape[1] == 1 < len(cells) else cells


def _loaded(data: bytes) -> dict[str, Any]:
    """In another process, since a damaged file can crash SciPy's reader, or hang it."""
    # It must find the libraries that this process found, but none in the working folder.
    folders = [entry for entry in sys.path if isinstance(entry, str) and entry]
    command, patience = [sys.executable, "-P", "-c", _LOADER, *folders], 20 + len(data) / 1e6
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=patience)
    except subprocess.TimeoutExpired:
        raise ValueError("it seems to be damaged") from None
    if done.returncode:
        raise ValueError(["it is damaged", *done.stderr.decode(errors="replace").splitlines()][-1])
    return pickle.loads(done.stdout)

"""Figures and the HTML page. They draw what results hold, and do no mathematics of their own."""

import os
import sys
from contextlib import suppress

# A command run from a notebook inherits its backend. If that is not installed, matplotlib refuses
# to load, though a report needs no backend at all.
if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)):
    import matplotlib

    os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend

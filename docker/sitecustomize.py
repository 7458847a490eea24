"""Hand epitracr's gadget to a Python of its own, and leave Gadgetron's other gadgets alone.

This file belongs in Gadgetron's share/gadgetron/python, which is on the path of every gadget that Gadgetron starts.
"""

import os
import sys

PYTHON = os.environ.get("EPITRACR_PYTHON", "/opt/epitracr/bin/python")

if "epitracr.gadget" in sys.orig_argv:
    os.execv(PYTHON, [PYTHON, "-I", *sys.orig_argv[1:]])  # -I keeps out that path, and so this file.

"""Hand epitracr's gadget to a Python of its own, and leave Gadgetron's other gadgets alone.

This file belongs in Gadgetron's share/gadgetron/python, which is on the path of every gadget that Gadgetron starts.
"""

import os
import sys

PYTHON = os.environ.get("EPITRACR_PYTHON", "/opt/epitracr/bin/python")

# Gadgetron runs `python -m gadgetron PORT MODULE TARGET`, which reads `-m PORT MODULE TARGET` this early.
if sys.argv[:1] == ["-m"] and sys.argv[2:3] == ["epitracr.gadget"]:
    try:
        os.execv(PYTHON, [PYTHON, "-I", "-m", "gadgetron", *sys.argv[1:]])  # -I keeps out that path, and so this file.
    except OSError as problem:
        print(f"epitracr: Cannot run {PYTHON}: {problem.strerror}. Set EPITRACR_PYTHON to its Python.", file=sys.stderr)

"""The answers to a client's queries."""

import os
from contextlib import suppress
from importlib.metadata import version

from epitracr import __version__

_ABSENT = ("gadgetron::info::python", "gadgetron::info::matlab", "gadgetron::info::cuda", "gadgetron::cuda::devices")
_CUDA = tuple(f"gadgetron::cuda::{name}" for name in ("driver", "runtime", "memory", "capabilities"))


def answer(query: str) -> str:
    """Answer one of Gadgetron's query keys for this server, which runs no foreign gadgets and uses no GPU."""
    match query:
        case "gadgetron::version" | "epitracr::version":
            return __version__
        case "gadgetron::build" | "gadgetron::info":
            return f"epitracr {__version__}, a Gadgetron-compatible server for EPI\n"
        case "ismrmrd::version":
            return version("ismrmrd")
        case "gadgetron::info::memory":
            with suppress(AttributeError, ValueError):  # Windows does not tell.
                return str(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return "0" if query in _ABSENT else "none" if query in _CUDA else "Unknown query"

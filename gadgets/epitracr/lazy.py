"""Attributes that are computed when first read."""

from contextlib import nullcontext
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    cached = cached_property
else:

    class cached(cached_property):
        """Python 3.11's `cached_property` holds one lock for all instances, so threads would compute in turn."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()

"""A cached property without a lock.

Python 3.11's holds one lock for all instances of a class, so threads that work on different
comparisons would wait for each other. This is what 3.12 has.
"""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:
    import functools

    class cached_property(functools.cached_property):
        """Two threads may both compute a value, and then both get the first that is stored."""

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))

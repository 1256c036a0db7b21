"""The array type of the packages outside `stats/`."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

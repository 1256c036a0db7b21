"""Two-sample tests on deep features of images, recordings and brain scans."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deeptest_cli.stats.api import two_sample_test
    from deeptest_cli.stats.result import Result

__version__ = "1.0.0"
__all__ = ["Result", "__version__", "two_sample_test"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `deeptest --help` does not wait for numpy.
    if name in ("Result", "two_sample_test"):
        from deeptest_cli.stats import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

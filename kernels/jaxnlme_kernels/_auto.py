"""The options of the default sampler."""

from dataclasses import dataclass

from jaxnlme_kernels._base import Options
from jaxnlme_kernels._local import check_whole
from jaxnlme_kernels._starts import STARTS


@dataclass(frozen=True, kw_only=True)
class Auto(Options):
    """Independent Metropolis-Hastings with a proposal that is fitted and tried before it is used.

    Args:
        starts: How many searches for further modes. Raise it for a model that has many.
        transitions: Multiplies the transitions for each draw that the pilot runs ask for.
    """

    starts: int = STARTS

    _name = "auto"
    _warmup = 24

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("starts", self.starts, 0)

"""A fit and its checks as one HTML page, which needs no other file and runs no script."""

from jaxnlme._report.page import report

__all__ = ["report"]

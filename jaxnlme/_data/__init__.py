"""From a user's table to checked rows. Nothing here imports JAX."""

from jaxnlme._data.dataset import DataLike, Dataset, as_rows, read_data
from jaxnlme._data.rows import Rows

__all__ = ["DataLike", "Dataset", "Rows", "as_rows", "read_data"]

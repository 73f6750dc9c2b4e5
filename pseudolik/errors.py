"""The errors and warnings. They live in `data_prep.errors`, because all three packages raise them."""

from data_prep.errors import *  # noqa: F403

"""The losses. Importing a module here registers its loss."""

from cpsolvers.losses import poisson  # noqa: F401

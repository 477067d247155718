"""Item attributes: a table -> typed columns over a model's rows."""

from service_core.readers.attributes.table import read_attributes

__all__ = ["read_attributes"]

"""The data module and the Lightning modules."""

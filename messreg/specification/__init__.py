"""A model without statsmodels: its matched data, names, filters and effects."""

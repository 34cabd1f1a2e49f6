"""Exact minimisers of an expectile loss plus a penalty, whatever the censoring."""

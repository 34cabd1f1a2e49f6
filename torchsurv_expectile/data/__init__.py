"""Reading tables, encoding features, and simulated cohorts."""

"""From a file to an encoded cohort, and simulated cohorts."""

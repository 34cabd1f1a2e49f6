"""What a cohort's survival would be if everyone had one value of a feature."""

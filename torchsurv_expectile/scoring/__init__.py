"""Using a result on a cohort: its predictions and its scores."""
